"""Thompson sampling with inventory, after Ferreira, Simchi-Levi and Wang."""

from __future__ import annotations

from typing import Any

import numpy as np

from nrm._support import Array, checks
from nrm.model import Problem
from nrm_extras.policies.learning import LearningPolicy

HOLD_ON_RANGE, HOLD_ON_LIST = 0.05, 0.02
LEAST_SHAPE = 1e-9  # a Gamma distribution needs a positive one


class ThompsonSampling(LearningPolicy):
    """Draw a demand model from the posterior, and price as if it were true.

    On a list the linear model is as published: each mean has an independent Gamma(1, 1) prior,
    which suits small Poisson counts. The other models draw each mean from their normal posterior.

    Parameters
    ----------
    problem : Problem
        The season to price.
    update : bool
        Plan for the stock that is left (TS-update), not for the initial rate (TS-fixed).
    hold : float, optional
        A draw is held for this share of the time to the nearer end of the season: 0.05 on a range
        and 0.02 on a list, unless given. 0 draws every period, as published.
    spread : float
        Normal draws have this multiple of the posterior's standard deviation.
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
    >>> problem, demand = nrm.instances.load("list-linear", horizon=200)
    >>> nrm.simulate(nrm.ThompsonSampling(problem), demand).relative_regret < 0.2
    True
    """

    def __init__(
        self,
        problem: Problem,
        update: bool = True,
        *,
        hold: float | None = None,
        spread: float = 0.5,
        model: str = "linear",
        max_move: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(problem, model, max_move, seed)
        self.update = self._follows_stock = bool(update)
        usual = HOLD_ON_RANGE if self._vectors is None else HOLD_ON_LIST
        self.hold = usual if hold is None else checks.number("hold", hold)
        self.spread = checks.number("spread", spread, "positive")

    def saved_settings(self) -> dict[str, Any]:
        own = {"update": self.update, "hold": self.hold, "spread": self.spread}
        return super().saved_settings() | own

    def _from_range(self) -> Array:
        posterior = self._estimator.posterior()
        curve = posterior.draw(self.rng, self.spread)
        self._plan_on(curve, self._outlook(posterior), self._budget())
        return self._target[None].repeat(self._epoch(self.hold), axis=0)

    def _from_list(self, vectors: Array) -> Array:
        shares = self._mixture(self._sample_means(), self._budget())
        return self._draw(shares, self._epoch(self.hold))

    def _sample_means(self) -> Array:
        """A draw of mean sales at each listed vector, over the periods that the budget covers."""
        if self.model == "linear":
            return self._gamma_draw()
        posterior = self._estimator.posterior()
        mean, variance = posterior.listed()
        draw = self.rng.normal(mean, self.spread * np.sqrt(variance))
        return np.maximum(draw, 0) * self._outlook(posterior)

    def _gamma_draw(self) -> Array:
        tallies = self._estimator.tallies()
        periods, sales = tallies[:, :, 0], tallies[:, :, 1]
        usual, coming = 1.0, 1.0
        if (traffic := self.problem.traffic) is not None:
            usual, coming = traffic.mean(), traffic[self._budget_start() :].mean()
        # Prices off the list, as in a warm start, can only inform the prior.
        off_list = self._estimator.periods > round(periods.sum(axis=0).max())
        prior = usual * self._estimator.posterior().listed()[0] if off_list else 1.0
        shape = prior + usual * sales
        return self.rng.gamma(np.maximum(shape, LEAST_SHAPE), 1 / (1 + periods)) * coming / usual
