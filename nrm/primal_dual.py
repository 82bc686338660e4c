"""Algorithm 1 as a policy: it builds the state that `nrm/algorithm.py` works on."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from nrm import algorithm
from nrm._support import checks, labels, lapack
from nrm._support.checks import Array
from nrm.model.demand import LinearDemand
from nrm.model.market import Market
from nrm.model.prices import PriceRange
from nrm.model.problem import Problem
from nrm.model.regularizers import Polyhedral
from nrm.policy import Policy, Scratch
from nrm.steps import dual as dual_solver
from nrm.steps import estimate, feasible_set, price, target
from nrm.steps.constants import Calibrated, Printed
from nrm.steps.gaps import Gaps
from nrm.steps.search import FeasibleSet

MUCH_UNSOLD = 0.25  # of the season's periods x products
SAME_STOCK = 1e-9  # a revision within this share of the stock is rounding
WORK = 1e8  # N³ + N M a period, summed: a compiled call this long leaves Ctrl-C responsive


class PrimalDualUCB(Policy):
    """The paper's Algorithm 1: optimistic prices, against shadow prices learned by mirror descent.

    Parameters
    ----------
    problem : Problem
        What the seller knows.
    dual : {"eg", "pgd"}
        The dual solver of line 9: EG±, or projected gradient descent.
    constants : Calibrated or Printed, optional
        The ridge weight, bonus and step size. The default is ``Calibrated()``.
    repair : {"clip", "ellipsoid"}
        How line 4 finds a point of M_t when the estimate is not one: by clipping its eigenvalues,
        or by the paper's slower ellipsoid method.

    Examples
    --------
    >>> import nrm
    >>> problem, demand = nrm.instances.load("linear-1", lam=0.5)
    >>> run = nrm.simulate(nrm.PrimalDualUCB(problem), demand)
    >>> print(f"{run.relative_regret:.0%}")
    1%
    """

    def __init__(
        self,
        problem: Problem,
        dual: str = "eg",
        *,
        constants: Calibrated | Printed | None = None,
        repair: str = "clip",
    ) -> None:
        super().__init__(problem)
        if not isinstance(constants, Calibrated | Printed | None):
            raise TypeError(
                "constants must be nrm.Calibrated(...) or "
                f"nrm.Printed(demand_bound, coefficient_bound), got {constants!r}"
            )
        self.dual = checks.choice("dual", dual, ("eg", "pgd"))
        self.repair = checks.choice("repair", repair, ("clip", "ellipsoid"))
        self.constants = constants or Calibrated()
        self._scratch = Scratch()
        self._gaps = Gaps(len(problem.products))
        self._unsold = np.zeros(1)  # how often a product on offer has sold nothing in a period

        M, N = problem.consumption.shape
        ridge, bonus, step = self.constants.resolve(problem, dual == "eg")
        self._state = algorithm.State(
            A=self._stock.A,
            phi=target.start(problem.phi, problem.gamma),
            bonus=bonus,
            pricing=price.start(problem, ridge.centre, ridge.scale),
            estimate=estimate.start(ridge.centre, ridge.scale, ridge.weight),
            model=feasible_set.start(N, ridge, always_search=repair == "ellipsoid"),
            s=np.zeros(M),
            g=np.zeros(M),
            dual=dual_solver.start(dual == "eg", *step),
        )

    @property
    def estimate(self) -> LinearDemand:
        """The ridge estimate of line 3, before any repair."""
        fit = self._state.estimate
        theta = fit.theta / fit.scale[:, None]
        B = theta[:, :-1] / fit.scale
        demand = LinearDemand(theta[:, -1] - B @ fit.centre, B)
        demand.products = self.problem.products
        return demand

    @property
    def shadow_prices(self) -> Array:
        """μ_t, shape (M,), in money per unit of each resource."""
        return self._state.dual.mu.copy()

    def decide(self) -> Array:
        """Lines 3 to 6: the next prices, shape (N,)."""
        prices = np.empty(len(self.problem.products))
        while not algorithm.before_selling(self._state, prices):
            self._search()
        if not isinstance(self.problem.phi, Polyhedral):
            self._set_target()
        return prices

    def learn(self, prices: Array, sales: Array) -> None:
        """Line 3 alone, on `prices` and `sales` of shape (periods, N). Shadow prices stay."""
        fit, gaps = self._state.estimate, self._gaps
        if not len(gaps.products) and not np.isnan(sales).any():
            estimate.learn_periods(fit, prices, sales)
            return
        for t in range(len(prices)):
            gaps.note(fit, sales[t])
            own_rows = gaps.update(fit, prices[t], sales[t])
            estimate.learn_periods(fit, prices[t : t + 1], sales[t : t + 1])
            fit.theta[gaps.products] = own_rows

    def sell_to(self, market: Market) -> tuple[Array, Array]:
        """Play the next periods in this `market`, in compiled code if nothing is the user's own."""
        built_in = type(self) is PrimalDualUCB and isinstance(self.problem.phi, Polyhedral)
        if market.curve is None or not built_in or len(self._gaps.products):
            return super().sell_to(market)
        M, N = self._stock.A.shape
        buyers = market.buyers(math.ceil(WORK / (N**3 + N * M)))
        prices, sales = np.empty((2, *buyers.draws.shape))
        with lapack.one_thread(N + 1):
            played = algorithm.run_periods(
                self._state, market.curve, buyers, market.stock, prices, sales
            )
        market.advance(played)
        self.period = market.period
        self._stock.left[:] = market.stock.left
        self._stock.on_sale[:] = market.stock.on_sale
        if played < len(prices) and market.is_open:
            self._search()
        self._count_unsold(
            sales[:played] if self._stock.stop else sales[:played, self._stock.on_sale]
        )
        return prices[:played], sales[:played]

    def saved_settings(self) -> dict[str, Any]:
        return {"dual": self.dual, "constants": self.constants, "repair": self.repair}

    def saved_state(self) -> dict[str, Any]:
        state = self._state
        return super().saved_state() | {
            "theta": state.estimate.theta,
            "W": state.estimate.W,
            "norms": state.estimate.norms,
            "residuals": state.estimate.residuals,
            "totals": state.estimate.totals,
            "gap_products": self._gaps.products,
            "gap_inverses": self._gaps.inverses,
            "checked": state.model.theta,
            "starts": state.pricing.starts,
            "pays": state.pricing.pays,
            "rate": state.phi.gamma,
            "shadow_prices": state.dual.mu,
            "dual_state": state.dual.z,
            "unsold": self._unsold,
        }

    def restore_state(self, state: Mapping[str, Any]) -> None:
        self._gaps = Gaps(len(self.problem.products), len(state["gap_products"]))
        super().restore_state(state)
        self._pace(self._state.phi.gamma)

    def take_over(self, previous: PrimalDualUCB) -> None:
        """Keep the shadow prices of the `previous` policy, and pace the stock that is now left."""
        old, new = previous.problem, self.problem
        mu = labels.picked(previous.shadow_prices, old.resources, new.resources, 0.0)
        dual_solver.resume(self._state.dual, mu)
        same = (old.resources, old.horizon) == (new.resources, new.horizon)
        if same and np.allclose(previous.inventory, self.inventory, rtol=SAME_STOCK, atol=0):
            self._pace(previous._state.phi.gamma.copy())
        else:
            self._pace(self._stock.left / self.periods_left)

    def _pace(self, rate: Array) -> None:
        """Aim to use at most this much a period. It is γ, unless the stock has been revised."""
        self._state = self._state._replace(phi=target.start(self.problem.phi, rate))
        self._set_target()

    def _set_target(self) -> None:
        state, phi = self._state, self.problem.phi
        if isinstance(phi, Polyhedral):
            target.consumption_target(state.phi, state.dual.mu, state.s)
        else:
            rate = state.phi.gamma
            state.s[:] = target.solve(phi, self.problem.gamma, rate, state.dual, self._scratch)

    def _record(self, prices: Array, sales: Array, learn: bool = True) -> Array:
        if not learn:
            demand = super()._record(prices, sales, learn)
            self._pace(self._stock.left / max(self.periods_left, 1))  # μ knows nothing of them
            return demand
        if len(prices) > 1:
            return np.vstack(
                [self._record(p[None], d[None]) for p, d in zip(prices, sales, strict=True)]
            )
        if not len(self._plan):
            self.decide()  # line 8 needs this period's Ď and s_t
        return super()._record(prices, sales)

    def _digest(self, prices: Array, demand: Array) -> None:
        state, gaps = self._state, self._gaps
        own_rows = gaps.update(state.estimate, prices[0], demand[0]) if len(gaps.products) else None
        algorithm.after_selling(state, prices[0], demand[0])
        if own_rows is not None:
            state.estimate.theta[gaps.products] = own_rows
        self._count_unsold(demand)

    def _count_unsold(self, demand: Array) -> None:
        unsold = demand.size - np.count_nonzero(demand)
        if not unsold or not isinstance(self.problem.prices, PriceRange):
            return
        much = MUCH_UNSOLD * self.problem.horizon * len(self.problem.products)
        self._unsold += unsold
        if self._unsold[0] - unsold <= much < self._unsold[0]:
            warnings.warn(
                f"in over {MUCH_UNSOLD:.0%} of this season, products sold nothing. Unless they are "
                "just slow sellers, the range has prices at which nothing sells, and those mislead "
                "Algorithm 1's straight line. Lower the highest prices, or use nrm.Resolving",
                stacklevel=2,
            )

    def _search(self) -> None:
        """Line 4, when clipping is not enough. If M_t is empty, the clipped estimate stays."""
        fit, model = self._state.estimate, self._state.model
        M_t = FeasibleSet(fit.theta, fit.W, model.kappa, model.bound)
        member = M_t.ellipsoid() if model.always_search else M_t.relaxation()
        if member is not None:
            model.theta[:] = member
        model.searched[0] = True
