"""The estimators "linear" and "quadratic": the regression of `regression.py`, in users' units.

They assume stationary demand, apart from the problem's `traffic`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nrm._support import Array
from nrm.model import LinearDemand, Problem
from nrm.model.prices import frame
from nrm_extras.fitting.misleading import CLEARLY, linear_misleading, notes_on
from nrm_extras.histories.history import SalesHistory
from nrm_extras.live.progress import copy_into
from nrm_extras.policies.estimator import DemandCurve, Estimator, Posterior
from nrm_extras.policies.listed import corrected, listed_vectors, tally
from nrm_extras.policies.moments import Moments
from nrm_extras.policies.programs import TINY, Tangent, made_concave
from nrm_extras.policies.regression import Regression, regress

BATCH = 1 << 20  # entries of covariance matrices that are held at once


class LinearEstimator(Estimator):
    curved = False

    def __init__(self, problem: Problem) -> None:
        N = len(problem.products)
        self.opening = N + 2
        self.centre, self.scale = frame(problem.prices)
        self.vectors = listed_vectors(problem)
        self.moments = Moments(N)
        self.traffic = problem.traffic
        self._products = problem.products
        self._usual_traffic = 1.0 if self.traffic is None else self.traffic.mean()
        self._tallies = np.zeros((len(self.vectors), N, 2))

    @property
    def periods(self) -> int:
        return round(self.moments.counts.max())

    def add(self, periods: Any, prices: Array, sales: Array) -> None:
        if self.traffic is None:
            self._add(prices, sales, np.ones(len(prices)), skip_outliers=True)
            return
        factor = self.traffic[periods]
        busy = factor > 0
        self._add(prices[busy], sales[busy], factor[busy], skip_outliers=True)

    def add_history(self, history: SalesHistory) -> list[str]:
        self._add(history.prices, history.sales, np.ones(len(history.prices)), skip_outliers=False)
        prices = history.prices.mean(axis=0)
        posterior = self.posterior()
        tangent = posterior.tangent(prices, np.ones(len(prices)))
        errors = np.sqrt(posterior.slope_variance(prices))
        findings = linear_misleading(history, prices, tangent.sales, tangent.slope, errors).findings
        unclear = "The history shows no clear fall in demand as price rises, for {}."
        return notes_on(self._products, {unclear: self.doubtful()} | findings)

    def _add(self, prices: Array, sales: Array, factor: Array, skip_outliers: bool) -> None:
        """Regress sales / factor on prices. As with counts, a busier period tells more."""
        x = (prices - self.centre) / self.scale
        y = sales * self.scale / factor[:, None]
        weights = factor / self._usual_traffic
        self.moments.add(x, y, weights, skip_outliers)
        if len(self.vectors):
            counted = np.where(np.isnan(y), np.nan, sales / self._usual_traffic)
            factors = np.outer(weights, np.ones(len(self.scale)))
            tally(self._tallies, self.vectors, prices.copy(), counted, factors)

    def doubtful(self) -> Any:
        return self.posterior().doubtful()

    def posterior(self) -> PolynomialPosterior:
        fit = regress(self.moments, self.scale / self.centre, self.curved)
        return PolynomialPosterior(fit.mean, fit, self)

    def tallies(self) -> Array:
        return self._tallies

    def saved_state(self) -> dict[str, Any]:
        return self.moments.saved_state() | {"tallies": self._tallies}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        self.moments.restore_state(state)
        copy_into("tallies", self._tallies, state["tallies"])


class QuadraticEstimator(LinearEstimator):
    """Demand may bend in a product's own price, so far prices mislead less."""

    curved = True


@dataclass
class PolynomialCurve(DemandCurve):
    coefficients: Array  # on (x, 1, xᵢ²)
    fit: Regression
    source: LinearEstimator

    def tangent(self, prices: Array, factor: Array) -> Tangent:
        level, slope = self._scaled_tangent(self._scaled(prices))
        scale = self.source.scale
        factor = np.maximum(factor, np.sqrt(TINY))
        slope = made_concave(factor[:, None] * slope, factor * self.fit.typical)
        return Tangent(prices, factor * level / scale, slope / (scale[:, None] * scale))

    def _scaled(self, prices: Array) -> Array:
        return (prices - self.source.centre) / self.source.scale

    def _scaled_tangent(self, x: Array) -> tuple[Array, Array]:
        linear = self.coefficients[:, :-2]
        level, bend = self.coefficients[:, -2:].T
        return linear @ x + level + bend * x**2, linear + np.diag(2 * bend * x)


class PolynomialPosterior(PolynomialCurve, Posterior):
    def demand(self, prices: Array) -> LinearDemand:
        tangent = self.tangent(prices, np.ones(len(prices)))
        return LinearDemand(tangent.at(np.zeros(len(prices))), tangent.slope)

    def outlook(self, start: int) -> Array:
        traffic = self.source.traffic
        return np.full(len(self.coefficients), 1.0 if traffic is None else traffic[start:].mean())

    def draw(self, rng: np.random.Generator, spread: float) -> DemandCurve:
        N = len(self.coefficients)
        free = N + 1 + self.source.curved
        normal = rng.standard_normal((N, free, 1))
        coefficients = self.coefficients.copy()
        step = max(BATCH // free**2, 1)
        for first in range(0, N, step):
            products = slice(first, first + step)
            root = np.linalg.cholesky(self.fit.covariance(products)[:, :free, :free])
            coefficients[products, :free] += spread * (root @ normal[products])[:, :, 0]
        return PolynomialCurve(coefficients, self.fit, self.source)

    def slope_variance(self, prices: Array) -> Array:
        variance = self.fit.price_variances()
        np.fill_diagonal(variance, self._own_slope_variance(self._scaled(prices)))
        return variance / np.outer(self.source.scale, self.source.scale) ** 2

    def noise(self, prices: Array) -> Array:
        return self.fit.noise / self.source.scale**2

    def listed(self) -> tuple[Array, Array]:
        moments, scale = self.source.moments, self.source.scale
        x = self._scaled(self.source.vectors)
        K, N = x.shape
        z = np.ones((N, K, N + 2))
        z[:, :, :N] = x
        z[:, :, N + 1] = x.T**2
        guess = np.maximum(np.einsum("ikj,ij->ki", z, self.coefficients), 0) / scale
        variance = self.fit.variance(z).T / scale**2
        usual = moments.own[:, 1, N] / np.maximum(moments.counts, 1) / scale
        return corrected(guess, variance, self.fit.noise / scale**2, usual, self.source.tallies())

    def doubtful(self) -> Any:
        """Judged at each product's mean price, where its slope is known best."""
        moments, N = self.source.moments, len(self.coefficients)
        x = moments.shared[moments.group, N, np.arange(N)] / np.maximum(moments.counts, 1)
        slope = np.diag(self._scaled_tangent(x)[1])
        return slope + CLEARLY * np.sqrt(self._own_slope_variance(x)) >= 0

    def _own_slope_variance(self, x: Array) -> Array:
        """Of θᵢᵢ + 2 bendᵢ xᵢ."""
        z = np.column_stack([np.eye(len(x)), np.zeros(len(x)), 2 * x])
        return self.fit.variance(z[:, None])[:, 0]
