"""Algorithm 1 as a policy: it builds the state that the compiled steps work on."""

from typing import Any

import numpy as np

from nrm import algorithm as season
from nrm._support import checks
from nrm._support.checks import Array
from nrm.model.demand import Demand, LinearDemand, compiled_curve
from nrm.model.noise import PoissonNoise
from nrm.model.prices import PriceList
from nrm.model.problem import Problem
from nrm.model.regularizers import GroupMaxMin, MaxMin, Polyhedral
from nrm.model.stock import selling
from nrm.model.targets import consumption_target
from nrm.policy import Policy, Scratch
from nrm.steps import dual as dual_solver
from nrm.steps import estimate, price
from nrm.steps.constants import Calibrated, Printed
from nrm.steps.feasible_set import FeasibleSet


class PrimalDualUCB(Policy):
    """The paper's algorithm: optimistic prices against shadow prices learned by mirror descent.

    `dual` is "eg" or "pgd". `constants` is `Calibrated()` unless given. `repair` says how to find
    a point of M_t when the estimate is not one: "clip", or the paper's slower "ellipsoid".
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
        ridge, bonus, step = self.constants.resolve(problem, dual == "eg")

        (M, N), prices, zeros = problem.consumption.shape, problem.prices, np.zeros
        limits = np.array([prices.low, prices.high])
        vectors = prices.vectors.copy() if isinstance(prices, PriceList) else zeros((0, N))
        choices = np.column_stack([(vectors - ridge.centre) / ridge.scale, np.ones(len(vectors))])
        phi = problem.phi
        defers = isinstance(phi, MaxMin | GroupMaxMin) or phi.lam == 0
        self._setting = season.Setting(
            *(ridge, bonus, repair == "ellipsoid", defers, self._stock.A, limits, vectors, choices),
            checked=zeros((N, N + 1)),
            S=zeros((N + 1, N + 1)),
            kappa=zeros(N),
            now=np.array([0.0, 0.0, 1.0, 0.0]),
            x=zeros(N + 1),
            y=zeros(N),
            g=zeros(M),
        )
        self._fit = estimate.start(N, ridge.weight)
        self._programs = price.start(*(limits - ridge.centre) / ridge.scale)
        self._dual = dual_solver.start(dual == "eg", *step)
        self._target = phi.target(problem.gamma) if isinstance(phi, Polyhedral) else None
        self._scratch = Scratch()

    @property
    def estimate(self) -> LinearDemand:
        """The ridge estimate, before any repair."""
        theta, ridge = self._fit.theta / self._setting.ridge.scale[:, None], self._setting.ridge
        B = theta[:, :-1] / ridge.scale
        return LinearDemand(theta[:, -1] - B @ ridge.centre, B)

    @property
    def shadow_prices(self) -> Array:
        return self._dual.mu.copy()

    def saved_settings(self) -> dict[str, Any]:
        return {"dual": self.dual, "constants": self.constants, "repair": self.repair}

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | {
            "theta": self._fit.theta,
            "W": self._fit.W,
            "norms": self._fit.norms,
            "residuals": self._fit.residuals,
            "totals": self._fit.totals,
            "shadow_prices": self._dual.mu,
            "dual_state": self._dual.z,
            "starts": self._programs.starts,
            "checked": self._setting.checked,
            "now": self._setting.now,
        }

    def decide(self) -> Array:
        if not season.appraise(self._setting, self._fit, self._programs, self._dual.mu):
            self._search()
        prices = np.empty(len(self.problem.products))
        season.choose(self._setting, self._programs, self._dual.mu, prices)
        return prices

    def learn(self, prices: Array, sales: Array) -> None:
        season.learn_periods(self._setting, self._fit, prices, sales)

    def _record(self, prices: Array, sales: Array) -> None:
        for t in range(len(prices)):
            if not len(self._plan):
                self.decide()  # the subgradient needs this period's point of M_t
            super()._record(prices[t : t + 1], sales[t : t + 1])

    def _digest(self, prices: Array, demand: Array) -> None:
        if self._target is None:
            self._setting.g[:] = self._solve_target()
        else:
            consumption_target(self._target, self._dual.mu, self._setting.g)
        season.respond(self._setting, self._fit, self._dual, prices[0], demand[0])

    def _search(self) -> None:
        c = self._setting
        M_t = FeasibleSet(self._fit.theta, self._fit.W, c.kappa, c.ridge.bound)
        member = M_t.ellipsoid() if c.ellipsoid else M_t.relaxation()
        if member is not None:
            c.checked[:] = member

    def _solve_target(self) -> Array:
        """s_t for a user's regularizer, from a cvxpy program that is built once."""
        import cvxpy as cp

        gamma, C = self.problem.gamma, self._dual.C
        if not self._scratch:
            u, weights = cp.Variable(len(gamma)), cp.Parameter(len(gamma))
            phi = self.problem.phi.expression(cp.multiply(gamma, u), gamma)
            program = cp.Problem(cp.Maximize(phi / C + weights @ u), [u <= 1, u >= -1])
            self._scratch.update(u=u, weights=weights, program=program)
        self._scratch["weights"].value = self._dual.mu * gamma / C
        self._scratch["program"].solve(cp.CLARABEL, warm_start=False)
        return gamma * self._scratch["u"].value

    def _play(self, demand: Demand, draws: Array) -> tuple[Array, Array] | None:
        """Simulate these periods in compiled code, if the policy and the model allow it."""
        curve = compiled_curve(demand)
        if curve is None or self._target is None or type(self) is not PrimalDualUCB:
            return None
        prices, sales = np.empty_like(draws), np.zeros_like(draws)
        state = self._setting, self._fit, self._programs, self._dual, self._target, self._stock
        market = curve, isinstance(demand.noise, PoissonNoise), demand.floor
        t = season.play(*state, *market, draws, prices, sales, False)
        while t < len(draws) and selling(self._stock):
            self._search()
            t += season.play(*state, *market, draws[t:], prices[t:], sales[t:], True)
        self.period += t
        return prices[:t], sales[:t]
