"""How realised demand scatters around its mean.

The random draws do not depend on prices, so two policies on one seed face the same luck.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import checks
from nrm._support.checks import Array
from nrm._support.compiled import kernel

TAIL_SDS, TAIL_COUNTS = 9, 30  # further from a Poisson mean than both, the mass is below rounding


class GaussianNoise:
    """Adds an independent normal draw to each product's demand.

    Parameters
    ----------
    sd : float or array_like of shape (N,)
        The standard deviation, in units sold a period.
    clip : float or array_like of shape (N,), optional
        Draws are cut off at plus and minus this many units. The paper has sd = clip = 1.
    """

    def __init__(self, sd: ArrayLike = 1.0, clip: ArrayLike | None = None) -> None:
        self.sd = checks.array("sd", sd, 0, 1, sign="non-negative")
        self.clip = None if clip is None else checks.array("clip", clip, 0, 1, sign="non-negative")

    def draw(self, rng: np.random.Generator, periods: int, products: int) -> Array:
        """Shocks for so many `periods` (rows) and `products` (columns), from `rng`."""
        shocks = rng.standard_normal((periods, products))
        shocks *= self.sd
        return shocks if self.clip is None else np.clip(shocks, -self.clip, self.clip, out=shocks)

    def __repr__(self) -> str:
        clip = "" if self.clip is None else f", clip={self.clip.tolist()}"
        return f"GaussianNoise(sd={self.sd.tolist()}{clip})"


class PoissonNoise:
    """Demand for each product is an independent Poisson count."""

    def draw(self, rng: np.random.Generator, periods: int, products: int) -> Array:
        """Quantile levels for so many `periods` (rows) and `products` (columns), from `rng`."""
        return rng.random((periods, products))

    def __repr__(self) -> str:
        return "PoissonNoise()"


@kernel
def realise(poisson: bool, floor: bool, demand: Array, draws: Array) -> None:
    """Turn mean demand into realised demand, in place."""
    for j in range(len(demand)):
        if poisson:
            demand[j] = _poisson_quantile(demand[j], draws[j])
        else:
            demand[j] = max(demand[j] + draws[j], 0.0 if floor else -np.inf)


@kernel
def _poisson_quantile(mean: float, u: float) -> float:
    if mean <= 0:
        return 0.0
    reach = TAIL_SDS * math.sqrt(mean)
    k = max(np.floor(mean - reach), 0.0)
    mass = math.exp(k * math.log(mean) - mean - math.lgamma(k + 1))
    while u > mass and k < mean + reach + TAIL_COUNTS:
        u -= mass
        k += 1
        mass *= mean / k
    return k
