"""The noise ε of section 2: how demand scatters around its mean.

The random draws do not depend on prices, so two policies with the same seed face the same noise.
"""

from __future__ import annotations

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import Array, checks, kernel, labels

# A Poisson count is never more than this many standard deviations, plus this many units, from its
# mean. The probability of that is below rounding error.
TAIL_SDS, TAIL_COUNTS = 9, 30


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
        self._labels = labels.leading(labels.found(sd), labels.found(clip))
        self.sd = labels.array("sd", sd, self._labels, 0, 1, sign="non-negative")
        clip = labels.by_name("clip", clip, self._labels)
        self.clip = None if clip is None else checks.array("clip", clip, 0, 1, sign="non-negative")

    def draw(self, rng: np.random.Generator, periods: int, products: int) -> Array:
        """The noise, of shape (`periods`, `products`), drawn from the generator `rng`."""
        shocks = rng.standard_normal((periods, products))
        shocks *= self.sd
        return shocks if self.clip is None else np.clip(shocks, -self.clip, self.clip, out=shocks)

    def for_products(self, products: labels.Names, given: labels.Names | None) -> GaussianNoise:
        """The same noise, in the order of these `products`.

        If it has no labels of its own, it is taken to be in the order `given`, its demand model's.
        """
        matches = set(self._labels or ()) == set(products)
        own = self._labels if matches else labels.leading(self._labels, given)
        index = labels.order("noise", own, products)
        other = copy.copy(self)
        other._labels = None
        for name in ("sd", "clip"):
            if np.ndim(values := getattr(self, name)):
                checks.one_each(f"noise {name}", values, len(products), "product")
                setattr(other, name, values[index])
        return other

    def __repr__(self) -> str:
        clip = "" if self.clip is None else f", clip={self.clip.tolist()}"
        return f"GaussianNoise(sd={self.sd.tolist()}{clip})"


class PoissonNoise:
    """Demand for each product is an independent Poisson count."""

    def draw(self, rng: np.random.Generator, periods: int, products: int) -> Array:
        """Uniform draws of shape (`periods`, `products`), from the generator `rng`.

        The mean depends on prices, so `poisson_quantile` turns them into counts only at the sale.
        """
        return rng.random((periods, products))

    def for_products(self, products: labels.Names, given: labels.Names | None) -> PoissonNoise:
        """Itself, as it has nothing to rearrange from the order `given` to that of `products`."""
        return self

    def __repr__(self) -> str:
        return "PoissonNoise()"


@kernel
def poisson_quantile(mean: float, u: float) -> float:
    """The least count k for which a Poisson variable with this `mean` has P(X <= k) >= `u`."""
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
