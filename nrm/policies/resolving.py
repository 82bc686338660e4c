"""This project's own policy. It has no proved regret bound."""

import numpy as np

from nrm.model import checks
from nrm.model.checks import Array
from nrm.model.problem import Problem
from nrm.policies.belief import Posterior
from nrm.policies.planning import LearningPolicy

EPOCH = 0.2  # of the time to the nearer end of the season
WIDEST = 0.4  # the largest perturbation, as a share of half the price range
PERTURBATION = 0.7  # below one, since the plan's own moves from epoch to epoch also teach
OPTIMISM = 0.4  # standard errors of profit, on a list


class Resolving(LearningPolicy):
    """Learn demand, and re-solve the regularized fluid problem for the stock and time left.

    On a range it perturbs each price only while what that teaches is worth more than it costs. On
    a list it favours the vectors that it knows least. `explore` scales both.
    """

    def __init__(self, problem: Problem, *, explore: float = 1.0, seed: int = 0) -> None:
        super().__init__(problem, seed=seed, curved=True)
        self.explore = checks.number("explore", explore, "positive")

    def decide(self) -> Array:
        if self._vectors is not None:
            return self._from_list(self._vectors)
        unseen = len(self._x) + 2 - self._belief.periods
        if unseen > 0:
            return self._prices(WIDEST * self._design(unseen))
        periods, post, x0 = self._epoch(EPOCH), self._belief.posterior(), self._x
        level, slope = post.tangent(x0)
        self._replan(level, slope, self._budget())
        wanted = self._information_wanted(post, level + slope @ (self._x - x0), slope)
        width = np.minimum(np.sqrt(wanted / max(periods, self._belief.periods)), WIDEST)
        return self._prices(self._x + width * self._design(periods))

    def _information_wanted(self, post: Posterior, level: Array, slope: Array) -> Array:
        """For each price, the sum of squared perturbations that minimises the loss still to come.

        With own slope -b, a sum I costs b I. It leaves the gradient of profit with a variance
        V(I), which costs V / 4b in every period that remains.
        """
        N, x = len(level), self._x
        margin = (self._prices(x) - self._mu @ self.problem.consumption) / self._scale
        margin *= self._stock.on_sale
        variance, own = np.einsum("ijj->ij", post.covariance)[:, :N].copy(), np.arange(N)
        bend = post.covariance[:, N + 1]
        variance[own, own] += 4 * x * (bend[own, own] + x * bend[:, N + 1])
        b, sums = -np.diag(slope), np.append(0, np.geomspace(1e-3, 1e5, 60))
        after = 1 / (1 / variance + sums[:, None, None] / post.noise[:, None])
        V = margin**2 @ after
        # A price that presses firmly against its bound stays there whatever is learned.
        pressure = np.where(np.abs(x) > 0.999, level + margin @ slope, 0.0)
        matters = np.exp(-(pressure**2) / (8 * V[0] + 1e-300))
        stake = (PERTURBATION * self.explore) ** 2 * matters * self.periods_left
        return sums[(b * sums[:, None] + stake * V / (4 * b)).argmin(axis=0)]

    def _from_list(self, vectors: Array) -> Array:
        sales, variance = self._belief.listed()
        margin = (vectors - self._mu @ self.problem.consumption) * self._stock.on_sale
        tried = self._belief.tallies[:, :, 0].max(axis=1)
        # Optimism fades as a vector's trials near the periods that remain.
        hope = np.sqrt(np.log(np.maximum(self.periods_left / (tried + 1), 1)))
        bonus = OPTIMISM * self.explore * hope * np.sqrt((margin**2 * variance).sum(axis=1))
        return self._draw(self._mixture(sales, self._budget(), bonus), self._epoch(EPOCH / 2))
