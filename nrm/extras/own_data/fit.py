"""Linear demand fitted to a sales history, with standard errors and a record of each repair."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nrm._support.checks import Array
from nrm._support.html import as_html
from nrm.extras.rivals.concavity import made_concave
from nrm.model.demand import LinearDemand
from nrm.model.history import SalesHistory
from nrm.model.noise import GaussianNoise

if TYPE_CHECKING:
    import pandas as pd

LEAST = 0.05  # after a repair, demand has at least this elasticity in every direction
LARGEST_PROGRAM = 40  # products; past this the semidefinite program is slow


@dataclass(frozen=True, eq=False, repr=False)
class DemandFit:
    """`demand` is ready to use. `alpha`, `B` and their standard errors are from plain least
    squares, with NaN for what the history cannot identify. `notes` says how the two differ."""

    history: SalesHistory
    demand: LinearDemand
    alpha: Array
    B: Array
    alpha_se: Array
    B_se: Array
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]

    def summary(self) -> "pd.DataFrame":
        """One row a product."""
        import pandas as pd

        units, price = self.history.sales.mean(axis=0), self.history.prices.mean(axis=0)
        per_unit, slope = 1 / np.where(units > 0, units, np.nan), np.diag(self.demand.B)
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


def fit_demand(history: SalesHistory) -> DemandFit:
    """Regress each product's sales on all prices. Each note is also given as a warning."""
    if not isinstance(history, SalesHistory):
        raise TypeError(f"history must be a SalesHistory, as from read_sales, got {history!r}")
    (T, N), names = history.prices.shape, np.array(history.products, dtype=object)
    if T < N + 2:
        raise ValueError(f"history must have at least {N + 2} periods for {N} products, got {T}")
    price, units = history.prices.mean(axis=0), history.sales.mean(axis=0)
    if not price.all():
        raise ValueError(f"history has no positive price for {list(names[price == 0])}")
    X, Y = history.prices - price, history.sales - units
    gram = X.T @ X
    fixed = np.ptp(history.prices, axis=0) <= 1e-9 * price
    tangled = _tangled(gram, fixed)

    B, B_se = np.full((N, N), np.nan), np.full((N, N), np.nan)
    (alpha, alpha_se, sd), moments = np.zeros((3, N)), X.T @ Y
    for i in range(N):
        # Enough of the tangled prices stay in to control for the rest, but go unreported.
        used = ~fixed & ~tangled | _basis(gram, tangled, first=i)
        inverse = np.linalg.inv(gram[np.ix_(used, used)])
        B[i, used] = row = inverse @ moments[used, i]
        residual = Y[:, i] @ Y[:, i] - row @ moments[used, i]
        sd[i] = np.sqrt(max(residual, 0) / (T - used.sum() - 1))
        B_se[i, used] = sd[i] * np.sqrt(np.diag(inverse))
        alpha[i] = units[i] - row @ price[used]
        alpha_se[i] = sd[i] * np.sqrt(1 / T + price[used] @ inverse @ price[used])
    hidden = tangled & ~np.eye(N, dtype=bool)
    B[hidden] = B_se[hidden] = np.nan

    typical = np.where(units > 0, units, 1e-9 * units.max() or 1.0) / price
    assumed = np.nan_to_num(B) - np.diag(typical * fixed)
    slopes = assumed
    indefinite = (
        np.linalg.eigvalsh((assumed + assumed.T) / np.sqrt(np.outer(typical, typical)))[-1] >= 0
    )
    if indefinite:
        slopes = _nearest_concave(assumed, gram, sd, typical)
    findings = {
        "The price of {} never changes, so its effect cannot be identified: an elasticity of -1 "
        "is assumed, and no effect on other products.": fixed,
        "The prices of {} move together, so their effects cannot be identified apart: each is "
        "assumed to affect only its own product.": tangled,
        "{} never sold.": units == 0,
        "The own-price slope of {} is not clearly negative (by two standard errors).": (
            np.diag(B) + 2 * np.diag(B_se) > 0
        ),
        "Noise exceeds mean sales for {}, so a linear model describes them poorly.": sd > units,
    }
    notes = [
        text.format(", ".join(map(repr, names[which])))
        for text, which in findings.items()
        if which.any()
    ]
    if indefinite:
        notes.append(
            "Revenue under the plain fit is not concave (B + B' is not negative definite), "
            "so B was repaired: moved to a nearby matrix that is."
        )
    for note in notes:
        warnings.warn(note, stacklevel=2)
    demand = LinearDemand(units - slopes @ price, slopes, GaussianNoise(sd))
    demand.products, unidentified = history.products, tuple(names[fixed | tangled])
    return DemandFit(history, demand, alpha, B, alpha_se, B_se, unidentified, tuple(notes))


def _tangled(gram: Array, fixed: Any) -> Any:
    """The prices that the others explain to 99.9%: a fixed markup, up to rounding."""
    tangled, moving = np.zeros(len(gram), dtype=bool), gram[np.ix_(~fixed, ~fixed)]
    spread = np.sqrt(np.diag(moving))
    correlation = moving / np.outer(spread, spread) + 1e-10 * np.eye(len(moving))
    tangled[~fixed] = np.diag(np.linalg.inv(correlation)) > 1e3
    return tangled


def _basis(gram: Array, among: Any, first: int) -> Any:
    """As many of these prices as can be told apart, beginning with `first` if it is one."""
    chosen, rest = np.zeros(len(gram), dtype=bool), gram
    for j in sorted(np.flatnonzero(among), key=lambda j: j != first):
        if rest[j, j] > 1e-3 * gram[j, j]:
            chosen[j], rest = True, rest - np.outer(rest[j], rest[j]) / rest[j, j]
    return chosen


def _nearest_concave(B: Array, gram: Array, sd: Array, typical: Array) -> Array:
    """The concave B that adds least to the weighted squared residuals, so that what the data pin
    down moves little. It is solved in elasticities, where volume does not matter."""
    import cvxpy as cp

    N, root = len(B), np.sqrt(typical)
    if N <= LARGEST_PROGRAM:
        values, vectors = np.linalg.eigh(gram * np.outer(root, root))
        columns = vectors * np.sqrt(np.maximum(values / (values[-1] or 1.0), 1e-6))
        rows = root / np.maximum(sd, 1e-3 * (sd / root).max() * root + 1e-300)
        E, start = cp.Variable((N, N)), B / np.outer(root, root)
        misfit = cp.sum_squares(np.diag(rows / rows.max()) @ (E - start) @ columns)
        cp.Problem(cp.Minimize(misfit), [E + E.T << -2 * LEAST * np.eye(N)]).solve(cp.CLARABEL)
        B = E.value * np.outer(root, root)
    return made_concave(B, typical, LEAST)
