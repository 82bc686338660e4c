"""Linear demand fitted to a sales history, with standard errors and a record of each repair."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm._support.html import as_html
from nrm.extras.rivals.concavity import made_concave
from nrm.model.demand import LinearDemand
from nrm.model.history import SalesHistory
from nrm.model.noise import GaussianNoise

if TYPE_CHECKING:
    import pandas as pd

LEAST_ELASTICITY = 0.05  # after a repair, demand falls at least this fast in every direction
LARGEST_PROGRAM = 40  # products; past this the semidefinite program is slow
UNCHANGED = 1e-9  # a price whose range is below this share of its mean never changes
UNEXPLAINED = 1e-3  # a price is collinear if the others leave less than this of its variance
RIDGE = 1e-10  # keeps the correlations of exactly collinear prices invertible
NEVER_SOLD = 1e-9  # stands in for mean sales of zero, as a share of the best seller's
LEAST_SPREAD = 1e-6  # in a repair, no direction of prices counts as less explored than this
LEAST_NOISE = 1e-3  # nor any product as less noisy than this share of the noisiest
TINY = 1e-300  # keeps a divisor above zero


@dataclass(frozen=True, eq=False, repr=False)
class DemandFit:
    """What `fit_demand` returns: a demand model, and how far the history supports it.

    Attributes
    ----------
    history : SalesHistory
        The data that were fitted: T periods of N products.
    demand : LinearDemand
        The model to use, with Gaussian noise of the residuals' size. It differs from `alpha` and
        `B` only as `notes` say.
    alpha, alpha_se : ndarray, shape (N,)
        The least-squares intercepts and their standard errors, in units a period.
    B, B_se : ndarray, shape (N, N)
        The least-squares slopes and their standard errors. ``B[i, j]`` is the change in product
        i's units a period when product j's price rises by one. NaN where the history cannot tell.
    unidentified : tuple of str
        The products whose price never changes, or moves only together with others.
    notes : tuple of str
        What is doubtful in the history, and what was assumed or repaired.
    """

    history: SalesHistory
    demand: LinearDemand
    alpha: Array
    B: Array
    alpha_se: Array
    B_se: Array
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]

    def summary(self) -> pd.DataFrame:
        """One row a product: its mean price and units, own-price slope, elasticity and noise."""
        import pandas as pd

        price = self.history.prices.mean(axis=0)
        units = self.history.sales.mean(axis=0)
        per_unit = 1 / np.where(units > 0, units, np.nan)
        slope = np.diag(self.demand.B)
        noise: Any = self.demand.noise
        table = {
            "mean price": price,
            "mean units": units,
            "own slope": np.diag(self.B),
            "standard error": np.diag(self.B_se),
            "slope used": slope,
            "elasticity": slope * price * per_unit,
            "noise / mean": noise.sd * per_unit,
        }
        return pd.DataFrame(table, self.history.products)

    def __repr__(self) -> str:
        return " ".join([f"Linear demand fitted to {self.history!r}.", *self.notes])

    def _repr_html_(self) -> str:
        return as_html(self, self.summary())


class _LeastSquares(NamedTuple):
    alpha: Array
    B: Array
    alpha_se: Array
    B_se: Array
    sd: Array  # of each product's residuals


def fit_demand(history: SalesHistory) -> DemandFit:
    """Fit D(p) = α + B p, by regressing each product's sales on all prices.

    Parameters
    ----------
    history : SalesHistory
        Prices and units sold of N products, over at least N + 2 periods.

    Returns
    -------
    DemandFit
        Its ``demand`` is ready for `simulate`, `solve_fluid` and `frontier`.

    Warns
    -----
    UserWarning
        Once for each of the fit's ``notes``.

    Examples
    --------
    >>> import nrm
    >>> history = nrm.SalesHistory([[1], [2], [3], [4]], [[31], [19], [9], [1]], ["tea"])
    >>> fit = nrm.fit_demand(history)
    >>> fit.alpha.round(1), fit.B.round(1)
    (array([40.]), array([[-10.]]))
    """
    _check(history)
    names = np.array(history.products, dtype=object)
    price = history.prices.mean(axis=0)
    units = history.sales.mean(axis=0)
    centred = history.prices - price
    gram = centred.T @ centred
    fixed = np.ptp(history.prices, axis=0) <= UNCHANGED * price
    collinear = _collinear(gram, fixed)
    plain = _least_squares(history, fixed, collinear)

    # The size of each own-price slope at an elasticity of one.
    typical = np.where(units > 0, units, NEVER_SOLD * units.max() or 1.0) / price
    slopes = np.nan_to_num(plain.B) - np.diag(typical * fixed)
    symmetric = (slopes + slopes.T) / np.sqrt(np.outer(typical, typical))
    indefinite = np.linalg.eigvalsh(symmetric)[-1] >= 0
    if indefinite:
        slopes = _nearest_concave(slopes, gram, plain.sd, typical)

    notes = _findings(names, plain, units, fixed, collinear)
    if indefinite:
        notes.append(
            "Revenue under the plain fit is not concave (B + B' is not negative definite), "
            "so B was repaired: moved to a nearby matrix that is."
        )
    for note in notes:
        warnings.warn(note, stacklevel=2)

    demand = LinearDemand(units - slopes @ price, slopes, GaussianNoise(plain.sd))
    demand.products = history.products
    return DemandFit(
        history,
        demand,
        plain.alpha,
        plain.B,
        plain.alpha_se,
        plain.B_se,
        unidentified=tuple(names[fixed | collinear]),
        notes=tuple(notes),
    )


def _check(history: SalesHistory) -> None:
    if not isinstance(history, SalesHistory):
        raise TypeError(f"history must be a SalesHistory, as from read_sales, got {history!r}")
    T, N = history.prices.shape
    if T < N + 2:
        raise ValueError(f"history must have at least {N + 2} periods for {N} products, got {T}")
    free = [history.products[j] for j in np.flatnonzero(~history.prices.any(axis=0))]
    if free:
        raise ValueError(f"history has no positive price for {free}")


def _least_squares(history: SalesHistory, fixed: Any, collinear: Any) -> _LeastSquares:
    """One regression a product, on the prices that can be told apart."""
    T, N = history.prices.shape
    price = history.prices.mean(axis=0)
    units = history.sales.mean(axis=0)
    X = history.prices - price
    Y = history.sales - units
    gram = X.T @ X
    moments = X.T @ Y

    B, B_se = np.full((2, N, N), np.nan)
    alpha, alpha_se, sd = np.zeros((3, N))
    for i in range(N):
        # Enough of the collinear prices stay in to control for the rest, but go unreported.
        used = (~fixed & ~collinear) | _independent(gram, among=collinear, first=i)
        inverse = np.linalg.inv(gram[np.ix_(used, used)])
        slopes = inverse @ moments[used, i]
        squared_residuals = Y[:, i] @ Y[:, i] - slopes @ moments[used, i]
        sd[i] = np.sqrt(max(squared_residuals, 0) / (T - used.sum() - 1))
        B[i, used] = slopes
        B_se[i, used] = sd[i] * np.sqrt(np.diag(inverse))
        alpha[i] = units[i] - slopes @ price[used]
        alpha_se[i] = sd[i] * np.sqrt(1 / T + price[used] @ inverse @ price[used])
    unreported = collinear & ~np.eye(N, dtype=bool)
    B[unreported] = np.nan
    B_se[unreported] = np.nan
    return _LeastSquares(alpha, B, alpha_se, B_se, sd)


def _findings(
    names: Any, plain: _LeastSquares, units: Array, fixed: Any, collinear: Any
) -> list[str]:
    """A sentence for each kind of doubt, naming the products that it concerns."""
    unclear = np.diag(plain.B) + 2 * np.diag(plain.B_se) > 0
    noisy = plain.sd > units
    findings = {
        "The price of {} never changes, so its effect cannot be identified: an elasticity of -1 "
        "is assumed, and no effect on other products.": fixed,
        "The prices of {} move together, so their effects cannot be identified apart: each is "
        "assumed to affect only its own product.": collinear,
        "{} never sold.": units == 0,
        "The own-price slope of {} is not clearly negative (by two standard errors).": unclear,
        "Noise exceeds mean sales for {}, so a linear model describes them poorly.": noisy,
    }
    return [
        text.format(", ".join(map(repr, names[which])))
        for text, which in findings.items()
        if which.any()
    ]


def _collinear(gram: Array, fixed: Any) -> Any:
    """The prices that the others explain almost wholly: a fixed markup, up to rounding."""
    moving = gram[np.ix_(~fixed, ~fixed)]
    spread = np.sqrt(np.diag(moving))
    correlation = moving / np.outer(spread, spread) + RIDGE * np.eye(len(moving))
    variance_inflation = np.diag(np.linalg.inv(correlation))
    collinear = np.zeros(len(gram), dtype=bool)
    collinear[~fixed] = variance_inflation > 1 / UNEXPLAINED
    return collinear


def _independent(gram: Array, among: Any, first: int) -> Any:
    """As many of these prices as can be told apart, beginning with `first` if it is one."""
    chosen = np.zeros(len(gram), dtype=bool)
    rest = gram  # what the chosen prices leave unexplained
    for j in sorted(np.flatnonzero(among), key=lambda j: j != first):
        if rest[j, j] > UNEXPLAINED * gram[j, j]:
            chosen[j] = True
            rest = rest - np.outer(rest[j], rest[j]) / rest[j, j]
    return chosen


def _nearest_concave(B: Array, gram: Array, sd: Array, typical: Array) -> Array:
    """The concave B that adds least to the weighted squared residuals.

    What the data pin down therefore moves little. It is solved in elasticities, where volume does
    not matter.
    """
    import cvxpy as cp

    N = len(B)
    if N <= LARGEST_PROGRAM:
        root = np.sqrt(typical)
        unit = np.outer(root, root)  # B = elasticities x unit
        spreads, directions = np.linalg.eigh(gram * unit)
        spreads = np.maximum(spreads / (spreads[-1] or 1.0), LEAST_SPREAD)
        explored = directions * np.sqrt(spreads)
        precision = root / np.maximum(sd, LEAST_NOISE * (sd / root).max() * root + TINY)
        weights = np.diag(precision / precision.max())

        E = cp.Variable((N, N))
        misfit = cp.sum_squares(weights @ (E - B / unit) @ explored)
        falling = E + E.T << -2 * LEAST_ELASTICITY * np.eye(N)
        cp.Problem(cp.Minimize(misfit), [falling]).solve(cp.CLARABEL)
        B = E.value * unit
    return made_concave(B, typical, LEAST_ELASTICITY)
