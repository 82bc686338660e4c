"""Algorithm 1 as a policy: it builds the state that `nrm/algorithm.py` works on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from nrm import algorithm
from nrm._support import checks
from nrm._support.checks import Array
from nrm.model.demand import LinearDemand
from nrm.model.market import Market
from nrm.model.problem import Problem
from nrm.model.regularizers import GroupMaxMin, MaxMin, Polyhedral
from nrm.policy import Policy, Scratch
from nrm.steps import dual as dual_solver
from nrm.steps import estimate, feasible_set, price, target
from nrm.steps.constants import Calibrated, Printed
from nrm.steps.search import FeasibleSet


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

        M, N = problem.consumption.shape
        phi = problem.phi
        ridge, bonus, step = self.constants.resolve(problem, dual == "eg")
        may_idle = phi.lam > 0 and not isinstance(phi, MaxMin | GroupMaxMin)
        self._state = algorithm.State(
            A=self._stock.A,
            phi=target.start(phi, problem.gamma),
            bonus=bonus,
            pricing=price.start(problem.prices, ridge.centre, ridge.scale, may_idle),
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
        return LinearDemand(theta[:, -1] - B @ fit.centre, B)

    @property
    def shadow_prices(self) -> Array:
        """μ_t, shape (M,), in money per unit of each resource."""
        return self._state.dual.mu.copy()

    def decide(self) -> Array:
        """Lines 3 to 6: the next prices, shape (N,)."""
        prices = np.empty(len(self.problem.products))
        while not algorithm.before_selling(self._state, prices):
            self._search()
        return prices

    def learn(self, prices: Array, sales: Array) -> None:
        """Line 3 alone, on `prices` and `sales` of shape (periods, N). Shadow prices stay."""
        estimate.learn_periods(self._state.estimate, prices, sales)

    def sell_to(self, market: Market) -> tuple[Array, Array]:
        """Play the next periods in this `market`, in compiled code if nothing is the user's own."""
        built_in = type(self) is PrimalDualUCB and isinstance(self.problem.phi, Polyhedral)
        if market.curve is None or not built_in:
            return super().sell_to(market)
        blocks = []
        while True:  # through one draw of buyers, with a pause for each search
            buyers = market.buyers()
            prices, sales = np.empty((2, *buyers.draws.shape))
            played = algorithm.run_periods(
                self._state, market.curve, buyers, market.stock, prices, sales
            )
            market.advance(played)
            blocks.append(np.array([prices[:played], sales[:played]]))
            if played == len(prices) or not market.is_open:
                break
            self._search()
        self.period = market.period
        self._stock.left[:] = market.stock.left
        self._stock.on_sale[:] = market.stock.on_sale
        prices, sales = np.concatenate(blocks, axis=1)
        return prices, sales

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
            "shadow_prices": state.dual.mu,
            "dual_state": state.dual.z,
            "starts": state.pricing.starts,
            "checked": state.model.theta,
            "now": np.array([0.0, 0.0, state.pricing.pays[0], 0.0]),
        }

    def restore_state(self, state: Mapping[str, Any]) -> None:
        super().restore_state(state)
        self._state.pricing.pays[0] = state["now"][2]
        target.consumption_target(self._state.phi, self._state.dual.mu, self._state.s)

    def _record(self, prices: Array, sales: Array) -> None:
        for t in range(len(prices)):
            if not len(self._plan):
                self.decide()  # line 8 needs this period's Ď and s_t
            super()._record(prices[t : t + 1], sales[t : t + 1])

    def _digest(self, prices: Array, demand: Array) -> None:
        state, phi = self._state, self.problem.phi
        if not isinstance(phi, Polyhedral):
            state.s[:] = target.solve(phi, state.phi.gamma, state.dual, self._scratch)
        algorithm.after_selling(state, prices[0], demand[0])

    def _search(self) -> None:
        """Line 4, when clipping is not enough. If M_t is empty, the clipped estimate stays."""
        fit, model = self._state.estimate, self._state.model
        M_t = FeasibleSet(fit.theta, fit.W, model.kappa, model.bound)
        member = M_t.ellipsoid() if model.always_search else M_t.relaxation()
        if member is not None:
            model.theta[:] = member
        model.searched[0] = True
