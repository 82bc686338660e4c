"""This project's own policy. It has no proved regret bound."""

from __future__ import annotations

from typing import Any

import numpy as np

from nrm._support import checks
from nrm._support.checks import Array
from nrm.extras.rivals.base import LearningPolicy
from nrm.extras.rivals.belief import Posterior
from nrm.model.problem import Problem

EPOCH = 0.2  # of the time to the nearer end of the season
WIDEST = 0.4  # the largest perturbation, as a share of the price and of half its range
JUMP = 1.5  # the same, for a price at its bound
PERTURBATION = 0.8  # below one, since the plan's own moves from epoch to epoch also teach
OPTIMISM = 0.3  # standard errors of profit, on a list
EARLY = 0.2  # a listed vector gets more of it until it has had EARLY √(periods left) trials
AT_BOUND = 0.999  # a scaled price beyond this is held by its bound
_SUMS = np.append(0, np.geomspace(1e-3, 1e5, 60))
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


class Resolving(LearningPolicy):
    """Learn demand, and re-solve the regularized fluid problem for the stock and time left.

    On a range it perturbs each price only while what that teaches is worth more than it costs. On
    a list it favours the vectors that it knows least. It has no proved regret bound.

    Parameters
    ----------
    problem : Problem
        The season to price.
    explore : float
        A positive factor, without units, on the perturbations and on the bonus for listed vectors.
    seed : int
        Seeds the policy's own random choices in live use. `simulate` replaces it with its own.

    Examples
    --------
    >>> import nrm
    >>> problem, demand = nrm.instances.load("linear-1", lam=0.5, horizon=500)
    >>> nrm.simulate(nrm.Resolving(problem), demand).relative_regret < 0.02
    True
    """

    def __init__(self, problem: Problem, *, explore: float = 1.0, seed: int = 0) -> None:
        super().__init__(problem, seed=seed, curved=True)
        self.explore = checks.number("explore", explore, "positive")

    def saved_settings(self) -> dict[str, Any]:
        return {"explore": self.explore}

    def decide(self) -> Array:
        if self._vectors is not None:
            return self._from_list(self._vectors)
        unseen = len(self._x) + 2 - self._belief.periods
        if unseen > 0:
            return self._prices(WIDEST * self._design(unseen))
        periods, post, x0 = self._epoch(EPOCH), self._belief.posterior(), self._x
        level, slope = post.tangent(x0)
        self._replan(level, slope, self._budget())
        level = level + slope @ (self._x - x0)
        margin = (self._prices(self._x) - self._mu @ self.problem.consumption) / self._scale
        margin *= self._stock.on_sale
        # The slope of profit is zero unless a bound holds the price.
        held = np.abs(self._x) > AT_BOUND
        pressure = np.where(held, level + margin @ slope, 0.0)
        wanted = self._information_wanted(post, margin, pressure, -np.diag(slope))
        rate = wanted / max(periods, self._belief.periods)
        # Leaving a bound has a cost of first order, so it is done rarely and far.
        jumps = self.rng.random((periods, len(rate))) < np.minimum(rate / JUMP**2, 0.5)
        widest = WIDEST * np.minimum(self._prices(self._x) / self._scale, 1)
        nudges = np.minimum(np.sqrt(rate), widest) * self._design(periods)
        return self._prices(self._x + np.where(held, -JUMP * self._x * jumps, nudges))

    def _information_wanted(self, post: Posterior, margin: Array, pressure: Array, b: Array) -> Any:
        """For each price, the sum of squared perturbations that is worth most, net of its cost.

        A sum shrinks the variance V of profit's slope, whose estimate then moves by what V lost.
        The price follows within its range, against the curvature b, and gains in every period left.
        """
        x, own = self._x, np.arange(len(b))
        variance, bend = np.einsum("ijj->ij", post.covariance)[:, own], post.covariance[:, -1]
        variance[own, own] += 4 * x * (bend[own, own] + x * bend[:, -1])
        V = margin**2 @ (1 / (1 / variance + _SUMS[:, None, None] / post.noise[:, None]))
        slope = pressure + _NODES[:, None, None] * np.sqrt(np.maximum(V[0] - V, 0))
        move = np.clip(slope / (2 * b), -1 - x, 1 - x)
        gain = np.einsum("k,kij", _WEIGHTS / _WEIGHTS.sum(), move * (slope - b * move))
        stake = (PERTURBATION * self.explore) ** 2 * self.periods_left
        return _SUMS[(stake * gain - (b + np.abs(pressure) / JUMP) * _SUMS[:, None]).argmax(axis=0)]

    def _from_list(self, vectors: Array) -> Array:
        sales, variance = self._belief.listed()
        margin = (vectors - self._mu @ self.problem.consumption) * self._stock.on_sale
        tried = self._belief.tallies[:, :, 0].max(axis=1)
        # Optimism fades as a vector's trials near the periods that remain.
        ratio = self.periods_left / (tried + 1)
        standard_errors = OPTIMISM * np.sqrt(np.log(np.maximum(ratio, 1)))
        # A few unlucky periods must not rule a vector out for good.
        standard_errors += np.sqrt(
            2 * np.log(np.maximum(EARLY * ratio / np.sqrt(self.periods_left), 1))
        )
        bonus = self.explore * standard_errors * np.sqrt((margin**2 * variance).sum(axis=1))
        return self._draw(self._mixture(sales, self._budget(), bonus), self._epoch(EPOCH / 2))
