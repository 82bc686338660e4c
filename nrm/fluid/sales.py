"""Mean sales in a simulation. They differ from D(p), because sales cannot go below zero."""

import math

import numpy as np

from nrm._support import Array
from nrm.model.demand import Demand, checked_mean
from nrm.model.noise import Noise, PoissonNoise, checked_draws, is_gaussian, own_copy

FAR = 40.0  # noise that is not clipped counts as clipped at this many standard deviations
SAMPLE = 16_384  # the draws from which the effect of the floor on a user's noise is estimated


def floored(demand: Demand) -> bool:
    """Whether sales are kept from going below zero. Poisson counts are, whatever `floor` says."""
    return demand.floor or isinstance(demand.noise, PoissonNoise)


def mean_level(demand: Demand) -> float:
    """The season's mean factor on D(p), which is one unless demand is `Varying`."""
    return 1.0 if (level := demand.split_level()[1]) is None else float(level.mean())


def mean_sales(demand: Demand, prices: Array) -> Array:
    """Mean sales over the season at each row of `prices`, with unlimited stock, in the same shape.

    That is the mean of max(D(p) + ε, 0), or D(p) itself if there is no floor. Let ε be a normal
    draw Z, cut off at ±c. Then max(D + ε, 0) rises one for one with Z between Z = max(-D, -c) and
    Z = c. So with G(z) = E max(Z - z, 0), and with a = -D clipped to ±c::

        E max(D + ε, 0) = max(D - c, 0) + G(a) - G(c)
    """
    D = checked_mean(demand, prices)
    level = mean_level(demand)
    noise = demand.noise
    known = is_gaussian(noise) or isinstance(noise, PoissonNoise) or not isinstance(noise, Noise)
    if demand.floor and not known:
        return level * _floored_mean(D, noise)
    if not (is_gaussian(noise) and demand.floor and noise.sd.any()):
        return level * (np.maximum(D, 0) if floored(demand) else D)
    c = np.minimum(FAR * noise.sd, np.inf if noise.clip is None else noise.clip)
    a = np.clip(-D, -c, c)
    near_zero = np.maximum(D - c, 0) + _normal_loss(a, noise.sd) - _normal_loss(c, noise.sd)
    return level * np.where(c > np.abs(D), near_zero, np.maximum(D, 0))


def _floored_mean(D: Array, noise: Noise) -> Array:
    """E max(D + ε, 0) under a user's noise, from a fixed sample that is centred on zero."""
    draws = checked_draws(own_copy(noise), np.random.default_rng(0), SAMPLE, D.shape[-1])
    mean = np.empty(D.shape)
    for j, column in enumerate(np.sort(draws - draws.mean(axis=0), axis=0).T):
        floored = np.searchsorted(column, -D[..., j])  # how many draws take demand below zero
        sums = np.append(np.cumsum(column[::-1])[::-1], 0.0)  # of the draws from each one on
        mean[..., j] = (D[..., j] * (SAMPLE - floored) + sums[floored]) / SAMPLE
    return mean


def _normal_loss(z: Array, sd: Array) -> Array:
    """G(z) = E max(Z - z, 0), for a normal Z with mean zero and standard deviation `sd`."""
    from scipy.special import ndtr

    u = z / np.where(sd > 0, sd, 1.0)
    return sd * (np.exp(-u * u / 2) / math.sqrt(2 * math.pi) - u * ndtr(-u))
