"""The noise ε of section 2: how demand scatters around its mean.

The random draws do not depend on prices, so two policies with the same seed face the same noise.
"""

from __future__ import annotations

import copy
import math
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from nrm._support import Array, checks, kernel, labels
from nrm._support.overrides import built_in, overridden

# A Poisson count is never more than this many standard deviations, plus this many units, from its
# mean. The probability of that is below rounding error.
TAIL_SDS, TAIL_COUNTS = 9, 30


class Noise:
    """What is added to mean demand in each period. A subclass defines `draw`, with a mean of zero.

    Each season has its own copy, so it may keep its last draws on `self`. The fluid bound and
    `adjusted_regret` assume that a draw cannot be predicted from those of earlier periods.

    Examples
    --------
    >>> import nrm
    >>> class HeavyTails(nrm.Noise):
    ...     def draw(self, rng, periods, products):
    ...         return rng.standard_t(3, (periods, products))
    >>> demand = nrm.LinearDemand([8, 9], [[-1.5, 0], [0, -3]], HeavyTails())
    """

    def draw(self, rng: np.random.Generator, periods: int, products: int) -> Array:
        """The noise of the next `periods`, with a column for each of the `products`.

        Take all random numbers from the generator `rng`, and every policy then faces the same
        noise. A long season is drawn some thousands of periods at a time.
        """
        raise NotImplementedError(f"{type(self).__name__} must define draw(rng, periods, products)")

    def for_products(self, products: labels.Names, given: labels.Names | None) -> Noise:
        """A copy for these `products`. Its columns are in the order `given`, its demand model's."""
        index, other = labels.order("noise", given, products), own_copy(self)
        return other if isinstance(index, slice) else _Reordered(other, index)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class _Reordered(Noise):
    """A user's `noise` with its products in another order: product k is its `index[k]`."""

    def __init__(self, noise: Noise, index: list[int]) -> None:
        self.noise = noise
        self.index = index

    def draw(self, rng: np.random.Generator, periods: int, products: int) -> Array:
        return checked_draws(self.noise, rng, periods, products)[:, self.index]


@built_in
class GaussianNoise(Noise):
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
        other = copy.copy(self) if is_gaussian(self) else own_copy(self)
        other._labels = None
        for name in ("sd", "clip"):
            if np.ndim(values := getattr(self, name)):
                checks.one_each(f"noise {name}", values, len(products), "product")
                setattr(other, name, values[index])
        return other

    def __repr__(self) -> str:
        clip = "" if self.clip is None else f", clip={self.clip.tolist()}"
        return f"GaussianNoise(sd={self.sd.tolist()}{clip})"


class PoissonNoise(Noise):
    """Demand for each product is an independent Poisson count."""

    def draw(self, rng: np.random.Generator, periods: int, products: int) -> Array:
        """Uniform draws of shape (`periods`, `products`), from the generator `rng`.

        The mean depends on prices, so `poisson_quantile` turns them into counts only at the sale.
        """
        return rng.random((periods, products))

    def for_products(self, products: labels.Names, given: labels.Names | None) -> PoissonNoise:
        """Itself, as it has nothing to rearrange from the order `given` to that of `products`."""
        return self


def own_copy(thing: Any) -> Any:
    """A copy of a demand model or a noise that shares no state with it, if that is possible."""
    try:
        return copy.deepcopy(thing)
    except TypeError:  # it holds something that cannot be copied, such as an open file
        return copy.copy(thing)


def is_gaussian(noise: Noise) -> TypeGuard[GaussianNoise]:
    """Whether the noise is the built-in Gaussian one, and not a subclass that draws otherwise."""
    return isinstance(noise, GaussianNoise) and not overridden(noise, ["draw"])


def checked_draws(noise: Noise, rng: np.random.Generator, periods: int, products: int) -> Array:
    """`noise.draw(rng, periods, products)`, refused unless it is finite and has that shape."""
    name = f"{type(noise).__name__}.draw()"
    draws = checks.array(name, noise.draw(rng, periods, products), 0, 1, 2)
    if draws.shape != (periods, products):
        raise ValueError(
            f"{name} must return a row for each period and a column for each product, "
            f"shape {(periods, products)}, got shape {draws.shape}"
        )
    return draws.copy()  # compiled code takes a read-only array for another type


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
