"""This project's own policy. It has no proved regret bound."""

from __future__ import annotations

from typing import Any

import numpy as np

from nrm._support import Array, checks
from nrm.model import Problem
from nrm_extras.policies.estimator import Posterior
from nrm_extras.policies.learning import LearningPolicy
from nrm_extras.policies.programs import Tangent

EPOCH = 0.2  # of the time to the nearer end of the season
WIDEST = 0.4  # the largest perturbation, as a share of the price and of half its range
AT_BOUND = 0.001  # a price this near a bound, as a share of half its range, is held by it
PERTURBATION = 0.8  # below one, since the plan's own moves from epoch to epoch also teach
OPTIMISM = 0.3  # standard errors of profit, on a list
EARLY = 0.2  # a listed vector gets more of it until it has had EARLY √(periods left) trials
JUMP = 1.5  # how far a price is moved from its bound, in units of half its range
SUMS_OF_SQUARES = np.append(0, np.geomspace(1e-3, 1e5, 60))  # the values of S / scale² to compare
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(12)  # for a mean over a normal distribution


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
    model : {"linear", "quadratic", "log"}
        The estimator of demand. "quadratic" lets it bend in a product's own price. "log" is
        multiplicative and follows a moving level, which suits real sales.
    max_move : float, optional
        The most that a price may change from one period to the next, as a share of the last price:
        0.1 is 10%. It starts from a warm start's last prices. The allowed prices come first.
    seed : int
        Seeds the policy's own random choices in live use. `simulate` replaces it with its own.

    Examples
    --------
    >>> import nrm
    >>> problem, demand = nrm.instances.load("linear-1", lam=0.5, horizon=500)
    >>> nrm.simulate(nrm.Resolving(problem), demand).relative_regret < 0.02
    True
    """

    def __init__(
        self,
        problem: Problem,
        *,
        explore: float = 1.0,
        model: str = "quadratic",
        max_move: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(problem, model, max_move, seed)
        self.explore = checks.number("explore", explore, "positive")

    def saved_settings(self) -> dict[str, Any]:
        return super().saved_settings() | {"explore": self.explore}

    def _from_range(self) -> Array:
        unseen = self._estimator.opening - self._estimator.periods
        if unseen > 0:
            centre, scale = self._test_frame()
            return centre + WIDEST * scale * self._test_signs(unseen)
        posterior = self._estimator.posterior()
        factor = self._outlook(posterior)
        tangent = self._plan_on(posterior, factor, self._budget())
        return self._target + self._perturbations(posterior, tangent, factor)

    def _perturbations(self, posterior: Posterior, tangent: Tangent, factor: Array) -> Array:
        """Periods x N: changes to the planned prices that teach more than they cost.

        Near the plan, a period's profit changes with one price by  g·move - b·move².  The slope g
        is uncertain, with a variance V. Perturbations whose squares add up to S shrink that to
        V(S), so the estimate of g will shift by a normal draw of variance V(0) - V(S). The price
        then follows, within its range, and gains in every period left. The perturbations
        themselves cost b·S. Each price gets the S for which the gain most exceeds the cost.
        """
        prices, periods = self._target, self._epoch(EPOCH)
        scale = self._test_frame()[1]
        down = np.maximum(self.problem.prices.low - prices, -2 * scale)
        up = np.minimum(self._live.ceiling - prices, 2 * scale)
        held = np.minimum(-down, up) < AT_BOUND * scale
        margin = self._margins(prices)
        g = np.where(held, tangent.at(prices) + margin @ tangent.slope, 0.0)  # zero at an optimum
        b = -np.diag(tangent.slope)

        # S, V, the gain and the cost have a row for each candidate S, and a column for each price.
        S = SUMS_OF_SQUARES[:, None] * scale**2
        variance, noise = posterior.slope_variance(prices), posterior.noise(prices)
        V = (margin * factor) ** 2 @ (variance / (1 + S[:, None] * (variance / noise[:, None])))
        learned = g + NODES[:, None, None] * np.sqrt(np.maximum(V[0] - V, 0))
        move = np.clip(learned / (2 * b), down, up)
        gain = np.einsum("k,kij", WEIGHTS / WEIGHTS.sum(), move * (learned - b * move))
        cost = (b + np.abs(g) / (JUMP * scale)) * S
        stake = (PERTURBATION * self.explore) ** 2 * self.periods_left
        best = SUMS_OF_SQUARES[(stake * gain - cost).argmax(axis=0)]
        rate = best / max(periods, self._estimator.periods)

        # Leaving a bound has a cost of first order, so it is done rarely and far.
        leaves = self.rng.random((periods, len(rate))) < np.minimum(rate / JUMP**2, 0.5)
        jumps = JUMP * (up + down) / 2 * leaves
        # Under a cap, half of each step is kept for following the plan.
        share = np.minimum(self._caps() / 2, self._step_factor(tangent.sales) - 1)
        widest = np.minimum(WIDEST * scale, np.minimum(WIDEST, share) * prices)
        nudges = np.minimum(np.sqrt(rate) * scale, widest) * self._test_signs(periods)
        return np.where(held, jumps, nudges)

    def _from_list(self, vectors: Array) -> Array:
        posterior = self._estimator.posterior()
        factor = self._outlook(posterior)
        sales, variance = posterior.listed()
        error = np.sqrt(((self._margins(vectors) * factor) ** 2 * variance).sum(axis=1))
        bonus = self.explore * self._standard_errors() * error
        shares = self._mixture(sales * factor, self._budget(), bonus)
        return self._draw(shares, self._epoch(EPOCH / 2))

    def _standard_errors(self) -> Array:
        """For each listed vector, how many standard errors to add to its profit."""
        tried = self._estimator.tallies()[:, :, 0].max(axis=1)
        # Optimism fades as a vector's trials near the periods that remain.
        ratio = self.periods_left / (tried + 1)
        fading = OPTIMISM * np.sqrt(np.log(np.maximum(ratio, 1)))
        # A few unlucky periods must not rule a vector out for good.
        early = np.sqrt(2 * np.log(np.maximum(EARLY * ratio / np.sqrt(self.periods_left), 1)))
        return fading + early
