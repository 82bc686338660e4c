"""Linear demand by least squares, with standard errors and a record of each repair."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import stdtrit

from nrm._support import Array
from nrm._support.solver import solve_for_status
from nrm.model import LinearDemand
from nrm.model.noise import GaussianNoise
from nrm_extras.fitting.misleading import linear_misleading, notes_on
from nrm_extras.histories.history import SalesHistory
from nrm_extras.policies.programs import LEAST_ELASTICITY, TINY, made_concave

LARGEST_PROGRAM = 40  # products; past this the semidefinite program is slow
UNCHANGED = 1e-9  # a price whose range is below this share of its mean never changes
UNEXPLAINED = 1e-3  # a price is collinear if the others leave less than this of its variance
RIDGE = 1e-10  # keeps the correlations of exactly collinear prices invertible
NEVER_SOLD = 1e-9  # stands in for mean sales of zero, as a share of the best seller's
LEAST_SPREAD = 1e-6  # in a repair, no direction of prices counts as less explored than this
LEAST_NOISE = 1e-3  # nor any product as less noisy than this share of the noisiest


class _Variation:
    """How the columns of T x K `values`, which are prices or covariates, vary over the periods."""

    def __init__(self, values: Array) -> None:
        self.mean = values.mean(axis=0)
        self.centred = values - self.mean
        self.gram = self.centred.T @ self.centred
        self.fixed = np.ptp(values, axis=0) <= UNCHANGED * np.abs(self.mean)
        # A column is collinear if the others explain almost all of it, as with a fixed markup.
        moving = self.gram[np.ix_(~self.fixed, ~self.fixed)]
        spread = np.sqrt(np.diag(moving))
        correlation = moving / np.outer(spread, spread) + RIDGE * np.eye(len(moving))
        variance_inflation = np.diag(np.linalg.inv(correlation))
        self.collinear = np.zeros(len(self.gram), dtype=bool)
        self.collinear[~self.fixed] = variance_inflation > 1 / UNEXPLAINED


class LinearFit:
    """D(p) = α + B p, repaired so that revenue is concave. `DemandFit` explains the attributes."""

    def __init__(self, history: SalesHistory) -> None:
        T, N = history.prices.shape
        if T < N + 2:
            raise ValueError(
                f"history must have at least {N + 2} periods for {N} products, got {T}; "
                'model="log" needs fewer'
            )
        self._history = history
        self._price = price = usual(history, history.prices)
        self._units = units = usual(history, history.sales)
        plain = _LeastSquares(history)
        self.alpha, self.alpha_se = plain.alpha, plain.alpha_se
        self.B, self.B_se = plain.B, plain.B_se
        self.effects = plain.effects
        self._free = plain.free
        assumed = np.isnan(np.diag(plain.B))
        self.unidentified = assumed | plain.collinear | plain.confounded

        # The size of each own-price slope at an elasticity of one.
        typical = np.where(units > 0, units, NEVER_SOLD * units.max() or 1.0) / price
        slopes = np.nan_to_num(plain.B) - np.diag(typical * assumed)
        self.misleading = linear_misleading(history, price, units, slopes, plain.B_se)
        self.notes = notes_on(history.products, _findings(plain, units) | self.misleading.findings)
        symmetric = (slopes + slopes.T) / np.sqrt(np.outer(typical, typical))
        if np.linalg.eigvalsh(symmetric)[-1] >= 0:
            slopes = _nearest_concave(slopes, _Variation(history.prices).gram, plain.sd, typical)
            self.notes.append(
                "Revenue under the plain fit is not concave (B + B' is not negative definite), "
                "so B was repaired: moved to a nearby matrix that is."
            )
        alpha = units - usual(history, history.prices @ slopes.T)  # mean sales are kept
        self.demand = LinearDemand(alpha, slopes, GaussianNoise(plain.sd))
        self.demand.products = history.products

    def forecast(self, later: SalesHistory) -> Array:
        return np.maximum(self.demand.mean(later.prices) + self._covariates_add(later), 0)

    def own_curves(self, prices: Array) -> Array:
        """Each product's sales at its own price, with all else as usual."""
        return self._units + np.diag(self.demand.B) * (prices - self._price)

    def partial_sales(self) -> Array:
        """The history's sales, had all but each product's own price been as usual."""
        history = self._history
        fitted = self.demand.mean(history.prices) + self._covariates_add(history)
        return self.own_curves(history.prices) + history.sales - fitted

    def summary(self) -> dict[str, Array]:
        per_unit = 1 / np.where(self._units > 0, self._units, np.nan)
        slope = np.diag(self.B)
        half = stdtrit(self._free, 0.975) * np.diag(self.B_se)
        noise: Any = self.demand.noise
        return {
            "own slope": slope,
            "standard error": np.diag(self.B_se),
            "slope used": np.diag(self.demand.B),
            "elasticity": np.diag(self.demand.B) * self._price * per_unit,
            "noise / mean": noise.sd * per_unit,
            "elasticity low": (slope - half) * self._price * per_unit,
            "elasticity high": (slope + half) * self._price * per_unit,
        }

    def _covariates_add(self, periods: SalesHistory) -> Array:
        added = np.zeros(periods.prices.shape)
        covariates = self._history.covariates
        for name, effect in zip(covariates, self.effects.T, strict=True):
            added += effect * (periods.covariates[name] - usual(self._history, covariates[name]))
        return added


def usual(history: SalesHistory, values: Array) -> Array:
    """Each column's mean over the periods in which that product was on offer."""
    offered = ~np.isnan(history.sales)
    return np.where(offered, values, 0.0).sum(axis=0) / np.maximum(offered.sum(axis=0), 1)


class _LeastSquares:
    """One regression for each product, over its own periods, on what can be told apart in them."""

    def __init__(self, history: SalesHistory) -> None:
        N = len(history.products)
        self.B, self.B_se = np.full((2, N, N), np.nan)
        self.alpha, self.alpha_se = np.zeros((2, N))
        self.sd, self.free = np.zeros((2, N))  # of the residuals, and their degrees of freedom
        self.effects = np.zeros((N, len(history.covariates)))
        # The products whose price never changed while they were on offer, moved with other prices,
        # or moved with a covariate; and those on offer too briefly for a full regression.
        self.fixed, self.collinear, self.confounded, self.brief = np.zeros((4, N), dtype=bool)
        whole = _Variation(history.prices)
        for i in range(N):
            offered = ~np.isnan(history.sales[:, i])
            prices = whole if offered.all() else _Variation(history.prices[offered])
            values = np.array([values[offered, i] for values in history.covariates.values()])
            covariates = _Variation(values.reshape(-1, offered.sum()).T)
            self._fit_product(i, history.sales[offered, i], prices, covariates)

    def _fit_product(
        self, i: int, sales: Array, prices: _Variation, covariates: _Variation
    ) -> None:
        """Fill in row i of every attribute."""
        N, C, count = len(prices.mean), len(covariates.mean), len(sales)
        self.fixed[i] = prices.fixed[i]
        between = prices.centred.T @ covariates.centred
        gram = np.block([[prices.gram, between], [between.T, covariates.gram]])

        # Enough of the collinear prices stay in to control for the rest, but go unreported.
        used = ~prices.fixed & ~prices.collinear
        used |= _independent(prices.gram, np.flatnonzero(prices.collinear), first=i)
        used = np.append(used, np.zeros(C, dtype=bool))
        if C:
            moving = N + np.flatnonzero(~covariates.fixed)
            used[N:] = _independent(gram, np.append(np.flatnonzero(used), moving), first=i)[N:]
            price_last = _independent(gram, np.append(moving, i), first=None)
            self.confounded[i] = not self.fixed[i] and not price_last[i]
        self.brief[i] = count < used.sum() + 2
        if self.brief[i]:
            used &= (np.arange(N + C) == i) & (count > 2)
        self.collinear[i] = prices.collinear[i] and not self.brief[i]

        y = sales - sales.mean()
        moments = np.append(y @ prices.centred, y @ covariates.centred)[used]
        inverse = np.linalg.inv(gram[np.ix_(used, used)])
        coefficients, errors = np.full((2, N + C), np.nan)
        coefficients[used] = inverse @ moments
        squared_residuals = max(y @ y - coefficients[used] @ moments, 0)
        self.free[i] = max(count - int(used.sum()) - 1, 1)
        self.sd[i] = np.sqrt(squared_residuals / self.free[i])
        errors[used] = self.sd[i] * np.sqrt(np.diag(inverse))
        centre = np.append(prices.mean, np.zeros(C))[used]  # α holds at the covariates' means
        self.alpha[i] = sales.mean() - coefficients[used] @ centre
        self.alpha_se[i] = self.sd[i] * np.sqrt(1 / count + centre @ inverse @ centre)
        reported = ~prices.collinear | (np.arange(N) == i)
        self.B[i, reported] = coefficients[:N][reported]
        self.B_se[i, reported] = errors[:N][reported]
        self.effects[i] = np.nan_to_num(coefficients[N:])


def _findings(plain: _LeastSquares, units: Array) -> dict[str, Any]:
    """A sentence for each kind of doubt, and the products that it concerns."""
    unclear = np.diag(plain.B) + 2 * np.diag(plain.B_se) > 0
    noisy = plain.sd > units
    return {
        "The price of {} never changes, so its effect cannot be identified: an elasticity of -1 "
        "is assumed, and no effect on other products.": plain.fixed,
        "The prices of {} move together, so their effects cannot be identified apart: each is "
        "assumed to affect only its own product.": plain.collinear,
        "The price of {} moves with the covariates, so their effects cannot be identified apart: "
        "the price is credited with both.": plain.confounded,
        "{} had too few periods on offer to fit any effect but that of its own price; with fewer "
        "than three, an elasticity of -1 is assumed.": plain.brief,
        "{} never sold.": units == 0,
        "The own-price slope of {} is not clearly negative (by two standard errors).": unclear,
        "Noise exceeds mean sales for {}, so a linear model describes them poorly.": noisy,
    }


def _independent(gram: Array, among: Any, first: int | None) -> Any:
    """As many of these columns as can be told apart, in order, but with `first` put first."""
    chosen = np.zeros(len(gram), dtype=bool)
    rest = gram  # what the chosen prices leave unexplained
    for j in sorted(among, key=lambda j: j != first):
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
        program = cp.Problem(cp.Minimize(misfit), [falling])
        # If the solver fails, `made_concave` repairs B by itself.
        if solve_for_status(program, cp.CLARABEL) in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            B = E.value * unit
    return made_concave(B, typical, LEAST_ELASTICITY)
