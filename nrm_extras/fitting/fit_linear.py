"""Linear demand by least squares, with standard errors and a record of each repair."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from nrm._support.checks import Array
from nrm.model.demand import LinearDemand
from nrm.model.noise import GaussianNoise
from nrm_extras.history import SalesHistory
from nrm_extras.policies.concavity import made_concave

LEAST_ELASTICITY = 0.05  # after a repair, demand falls at least this fast in every direction
LARGEST_PROGRAM = 40  # products; past this the semidefinite program is slow
UNCHANGED = 1e-9  # a price whose range is below this share of its mean never changes
UNEXPLAINED = 1e-3  # a price is collinear if the others leave less than this of its variance
RIDGE = 1e-10  # keeps the correlations of exactly collinear prices invertible
NEVER_SOLD = 1e-9  # stands in for mean sales of zero, as a share of the best seller's
LEAST_SPREAD = 1e-6  # in a repair, no direction of prices counts as less explored than this
LEAST_NOISE = 1e-3  # nor any product as less noisy than this share of the noisiest
TINY = 1e-300  # keeps a divisor above zero


class _LeastSquares(NamedTuple):
    alpha: Array
    B: Array
    alpha_se: Array
    B_se: Array
    sd: Array  # of each product's residuals
    free: Array  # their degrees of freedom
    effects: Array  # products x covariates
    fixed: Any  # the products whose price never changed while they were on offer
    collinear: Any  # those whose price moved with others'
    confounded: Any  # those whose price moved with a covariate
    brief: Any  # those on offer too briefly for a full regression


class _Moves(NamedTuple):
    """How some columns of prices, or of covariates, vary over periods."""

    mean: Array
    centred: Array
    gram: Array
    fixed: Any
    collinear: Any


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
        plain = _least_squares(history)
        self.alpha, self.alpha_se = plain.alpha, plain.alpha_se
        self.B, self.B_se = plain.B, plain.B_se
        self.effects = plain.effects
        self._free = plain.free
        assumed = np.isnan(np.diag(plain.B))
        self.unidentified = assumed | plain.collinear | plain.confounded
        self.notes = _findings(np.array(history.products, dtype=object), plain, units)

        # The size of each own-price slope at an elasticity of one.
        typical = np.where(units > 0, units, NEVER_SOLD * units.max() or 1.0) / price
        slopes = np.nan_to_num(plain.B) - np.diag(typical * assumed)
        symmetric = (slopes + slopes.T) / np.sqrt(np.outer(typical, typical))
        if np.linalg.eigvalsh(symmetric)[-1] >= 0:
            slopes = _nearest_concave(slopes, _moves(history.prices).gram, plain.sd, typical)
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


def _least_squares(history: SalesHistory) -> _LeastSquares:
    """One regression a product, over its own periods, on what can be told apart in them."""
    T, N = history.prices.shape
    C = len(history.covariates)
    B, B_se = np.full((2, N, N), np.nan)
    alpha, alpha_se, sd, free = np.zeros((4, N))
    effects = np.zeros((N, C))
    fixed, collinear, confounded, brief = np.zeros((4, N), dtype=bool)
    whole = _moves(history.prices)
    for i in range(N):
        offered = ~np.isnan(history.sales[:, i])
        count = offered.sum()
        prices = whole if count == T else _moves(history.prices[offered])
        fixed[i] = prices.fixed[i]
        own_values = np.array([values[offered, i] for values in history.covariates.values()])
        covariates = _moves(own_values.reshape(C, count).T)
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
            confounded[i] = not fixed[i] and not price_last[i]
        brief[i] = count < used.sum() + 2
        if brief[i]:
            used &= (np.arange(N + C) == i) & (count > 2)
        collinear[i] = prices.collinear[i] and not brief[i]

        units = history.sales[offered, i].mean()
        y = history.sales[offered, i] - units
        moments = np.append(y @ prices.centred, y @ covariates.centred)[used]
        inverse = np.linalg.inv(gram[np.ix_(used, used)])
        coefficients, errors = np.full((2, N + C), np.nan)
        coefficients[used] = inverse @ moments
        squared_residuals = max(y @ y - coefficients[used] @ moments, 0)
        free[i] = max(count - used.sum() - 1, 1)
        sd[i] = np.sqrt(squared_residuals / free[i])
        errors[used] = sd[i] * np.sqrt(np.diag(inverse))
        centre = np.append(prices.mean, np.zeros(C))[used]  # α holds at the covariates' means
        alpha[i] = units - coefficients[used] @ centre
        alpha_se[i] = sd[i] * np.sqrt(1 / count + centre @ inverse @ centre)
        reported = ~prices.collinear | (np.arange(N) == i)
        B[i, reported] = coefficients[:N][reported]
        B_se[i, reported] = errors[:N][reported]
        effects[i] = np.nan_to_num(coefficients[N:])
    return _LeastSquares(
        alpha, B, alpha_se, B_se, sd, free, effects, fixed, collinear, confounded, brief
    )


def _moves(values: Array) -> _Moves:
    mean = values.mean(axis=0)
    centred = values - mean
    gram = centred.T @ centred
    fixed = np.ptp(values, axis=0) <= UNCHANGED * np.abs(mean)
    return _Moves(mean, centred, gram, fixed, _collinear(gram, fixed))


def _findings(names: Any, plain: _LeastSquares, units: Array) -> list[str]:
    """A sentence for each kind of doubt, naming the products that it concerns."""
    unclear = np.diag(plain.B) + 2 * np.diag(plain.B_se) > 0
    noisy = plain.sd > units
    findings = {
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
        with contextlib.suppress(cp.SolverError):
            program.solve(cp.CLARABEL)
        if program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):  # or else clipping repairs B
            B = E.value * unit
    return made_concave(B, typical, LEAST_ELASTICITY)
