"""What really sells on average, which the floor at zero sets apart from D(p)."""

import math

import numpy as np

from nrm._support.checks import Array
from nrm.model.demand import Demand, checked_mean
from nrm.model.noise import GaussianNoise, PoissonNoise
from nrm.model.varying import Varying

FAR = 40.0  # standard deviations; a normal draw is never this large


def floored(demand: Demand) -> bool:
    """Whether sales stop at zero. Counts do, whatever `floor` says."""
    return demand.floor or isinstance(demand.noise, PoissonNoise)


def mean_level(demand: Demand) -> float:
    """The season's mean factor on D(p)."""
    return float(demand.level.mean()) if isinstance(demand, Varying) else 1.0


def steady(demand: Demand) -> Demand:
    """The demand model without its varying level."""
    return demand.base if isinstance(demand, Varying) else demand


def mean_sales(demand: Demand, prices: Array) -> Array:
    """The season's mean of max(D(p) + ε, 0) for each row of prices; of D(p), with no floor.

    For ε normal and cut off at ±c, max(D + ε, 0) rises one for one with the uncut draw Z between
    Z = max(-D, -c) and Z = c. So with G(z) = E max(Z - z, 0), and a = -D kept within ±c::

        E max(D + ε, 0) = max(D - c, 0) + G(a) - G(c)
    """
    D = checked_mean(demand, prices)
    level = mean_level(demand)
    noise = demand.noise
    if not (isinstance(noise, GaussianNoise) and demand.floor and noise.sd.any()):
        return level * (np.maximum(D, 0) if floored(demand) else D)
    c = np.minimum(FAR * noise.sd, np.inf if noise.clip is None else noise.clip)
    a = np.clip(-D, -c, c)
    near_zero = np.maximum(D - c, 0) + _normal_loss(a, noise.sd) - _normal_loss(c, noise.sd)
    return level * np.where(c > np.abs(D), near_zero, np.maximum(D, 0))


def _normal_loss(z: Array, sd: Array) -> Array:
    """E max(Z - z, 0), for Z normal with mean zero."""
    from scipy.special import ndtr

    u = z / np.where(sd > 0, sd, 1.0)
    return sd * (np.exp(-u * u / 2) / math.sqrt(2 * math.pi) - u * ndtr(-u))
