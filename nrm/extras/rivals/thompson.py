"""Thompson sampling with inventory, after Ferreira, Simchi-Levi and Wang."""

from __future__ import annotations

from typing import Any

import numpy as np

from nrm._support import checks
from nrm._support.checks import Array
from nrm.extras.rivals.base import LearningPolicy
from nrm.model.problem import Problem


class ThompsonSampling(LearningPolicy):
    """Draw a demand model from the posterior, and price as if it were true.

    On a list, each mean has an independent Gamma(1, 1) prior, which suits small Poisson counts.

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
        On a range, draws have this multiple of the posterior's standard deviation.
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
        seed: int = 0,
    ) -> None:
        super().__init__(problem, seed=seed)
        self.update = bool(update)
        usual = 0.05 if self._vectors is None else 0.02
        self.hold = usual if hold is None else checks.number("hold", hold)
        self.spread = checks.number("spread", spread, "positive")

    def saved_settings(self) -> dict[str, Any]:
        return {"update": self.update, "hold": self.hold, "spread": self.spread}

    def decide(self) -> Array:
        periods, budget = self._epoch(self.hold), self._budget(self.update)
        if self._vectors is not None:
            return self._draw(self._mixture(self._sample_means(), budget), periods)
        post, N = self._belief.posterior(), len(self._x)
        root = np.linalg.cholesky(post.covariance[:, :-1, :-1])
        sample = post.mean.copy()
        sample[:, :-1] += self.spread * (root @ self.rng.standard_normal((N, N + 1, 1)))[:, :, 0]
        self._replan(*post.tangent(self._x, sample), budget)
        return np.tile(self._prices(self._x), (periods, 1))

    def _sample_means(self) -> Array:
        periods, sales = self._belief.tallies[:, :, 0], self._belief.tallies[:, :, 1]
        # Prices off the list, as in a warm start, can only inform the prior.
        off_list = self._belief.periods > periods.sum(axis=0).max()
        prior = self._belief.listed()[0] if off_list else 1.0
        return self.rng.gamma(np.maximum(prior + sales, 1e-9), 1 / (1 + periods))
