"""Algorithm 1 as a policy, with a method for each line of the pseudo-code.

Each method calls the compiled step of the same name, which `nrm/algorithm.py` calls too. Where
no method has been overridden, the policy saves time by calling that module directly.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from nrm import algorithm
from nrm._support import Array, checks, labels, lapack
from nrm._support.overrides import built_in, overridden
from nrm._support.solver import SolverCache
from nrm._support.warn import warn
from nrm.live import _overridable_property
from nrm.model import Market, PriceRange, Problem
from nrm.model.demand import LinearDemand, check_demand, linear_model
from nrm.model.regularizers import compiled_phi, has_closed_form, is_the_papers
from nrm.policy import NAN_SALES, UNSET, Policy
from nrm.steps import dual as dual_solver
from nrm.steps import estimate as ridge_estimate
from nrm.steps import feasible_set, price
from nrm.steps import target as target_step
from nrm.steps.constants import Calibrated, Practical, Printed
from nrm.steps.gaps import Gaps, learn_with_gaps
from nrm.steps.search import search_feasible_set

MUCH_UNSOLD = 0.25  # the policy warns when this share of the season's T x N sales has been zero
# Python cannot interrupt compiled code, so one call plays only this many operations' worth of
# periods, counting N³ + N M for each period.
WORK_PER_CALL = 1e8
# The methods that each compiled function in `algorithm.py` stands in for.
BEFORE_SELLING = (
    "shadow_prices",
    "estimate",
    "point_of_feasible_set",
    "confidence_radius",
    "optimistic_price",
    "consumption_target",
)
AFTER_SELLING = ("shadow_prices", "subgradient", "dual_step", "learn_from", "learn")
RUN_PERIODS = (*BEFORE_SELLING, *AFTER_SELLING, "decide", "propose", "observe")


@built_in
class PrimalDualUCB(Policy):
    """The paper's Algorithm 1: optimistic prices, against shadow prices learned by mirror descent.

    To change a step, subclass this and override its method. They are `learn` and `estimate`
    (line 3), `point_of_feasible_set` (lines 4 and 5), `confidence_radius`, `optimistic_price` and
    `consumption_target` (line 6), `subgradient` (line 8) and `dual_step` (line 9). `self.period`
    counts the sales so far, so in period t it is t - 1 in lines 4 to 6, and t in `subgradient`,
    `dual_step` and `learn`. A step can read `information`, `features`, `noise_sd` and `last_sales`.

    Parameters
    ----------
    problem : Problem
        What the seller knows.
    dual : {"eg", "pgd"}
        The dual solver of line 9: EG±, or projected gradient descent.
    constants : Calibrated, Practical or Printed, optional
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

    >>> class TwiceTheBonus(nrm.PrimalDualUCB):
    ...     def confidence_radius(self, mu):
    ...         return 2 * super().confidence_radius(mu)
    >>> nrm.simulate(TwiceTheBonus(problem.with_horizon(100)), demand).prices.shape[1]
    5
    """

    _state: algorithm.State = UNSET
    _steps = BEFORE_SELLING + AFTER_SELLING

    def __init__(
        self,
        problem: Problem,
        dual: str = "eg",
        *,
        constants: Calibrated | Practical | Printed | None = None,
        repair: str = "clip",
    ) -> None:
        super().__init__(problem)
        if not isinstance(constants, Calibrated | Practical | Printed | None):
            raise TypeError(
                "constants must be nrm.Calibrated(...), nrm.Practical(...) or "
                f"nrm.Printed(demand_bound, coefficient_bound), got {constants!r}"
            )
        self.dual = checks.choice("dual", dual, ("eg", "pgd"))
        self.repair = checks.choice("repair", repair, ("clip", "ellipsoid"))
        self.constants = constants or Calibrated()
        self._solvers = SolverCache()
        self._gaps: Gaps | None = None  # the regressions of products that missed some periods
        self._unsold = np.zeros(1)  # how often a product on offer has sold nothing in a period

        M, N = problem.consumption.shape
        ridge, bonus, step = self.constants.resolve(problem, dual == "eg")
        self._state = algorithm.State(
            A=self._stock.A,
            phi=compiled_phi(problem.phi, problem.gamma),
            bonus=bonus,
            pricing=price.initial_pricing(problem, ridge.centre, ridge.scale),
            estimate=ridge_estimate.initial_estimate(ridge.centre, ridge.scale, ridge.weight),
            model=feasible_set.initial_model(N, ridge, always_search=repair == "ellipsoid"),
            s=np.zeros(M),
            g=np.zeros(M),
            dual=dual_solver.initial_dual(dual == "eg", *step),
        )

    # One period: what comes before the sale, and what comes after it

    def decide(self) -> Array:
        """Lines 3 to 6: the next prices, shape (N,)."""
        state = self._state
        if self._can_compile(BEFORE_SELLING):
            prices = np.empty(len(self.problem.products))
            while not algorithm.before_selling(state, prices):
                search_feasible_set(state.estimate, state.model)
            return prices
        mu = self.shadow_prices
        model = self.point_of_feasible_set(self.estimate)
        state.pricing.pays[0] = True
        prices = self.optimistic_price(model, mu, self.confidence_radius(mu))
        self._store(model, state.model.theta)  # line 8 needs it, perhaps after a save and a load
        state.s[:] = self._per_resource("consumption_target()", self.consumption_target(mu))
        return prices

    def _book_and_learn(self, prices: Array, sales: Array) -> Array:
        """Lines 7 to 9, and line 3 of the next period, for each row of `prices` and `sales`."""
        if len(prices) > 1:
            rows = zip(prices[:, None], sales[:, None], strict=True)
            return np.vstack([self._book_and_learn(p, d) for p, d in rows])
        if not len(self._plan):
            self.decide()  # the seller did not ask for prices, but line 8 needs this period's model
        state = self._state
        demand = self._book(prices, sales)
        if not overridden(self, AFTER_SELLING) and not self._gaps:
            algorithm.after_selling(state, prices[0], demand[0])
        else:
            g = self.subgradient(self._as_demand(state.model.theta), prices[0], demand[0], state.s)
            mu = self.dual_step(self.shadow_prices, self._per_resource("subgradient()", g))
            dual_solver.move_to(state.dual, self._per_resource("dual_step()", mu))
            self.learn_from(self.period - 1, prices, demand)
        self._count_unsold(demand)
        return demand

    # The steps, in the problem's own units

    def learn(self, prices: Array, sales: Array) -> None:
        """Line 3: add `prices` and `sales`, of shape (periods, N), to the estimate and to Λ_t.

        Sales are NaN for a product that was off sale. An override should call this method too,
        because the bonus shrinks only as Λ_t grows.
        """
        prices = np.array(prices, dtype=float, order="C")
        sales = np.array(sales, dtype=float, order="C")
        N, on_sale = len(self.problem.products), self._stock.on_sale
        if prices.shape != sales.shape or prices.shape[1:] != (N,):
            raise ValueError(
                f"prices and sales must have shape (periods, {N}), "
                f"got {prices.shape} and {sales.shape}"
            )
        if self._gaps or np.count_nonzero(np.isnan(sales) & on_sale):
            self._gaps = learn_with_gaps(self._state.estimate, self._gaps, prices, sales, on_sale)
        else:
            ridge_estimate.learn_periods(self._state.estimate, prices, sales)

    @property
    def estimate(self) -> LinearDemand:
        """Line 3: the ridge estimate (α̂, B̂), before any repair. An override is a property too.

        An override does not change the bonus, whose Λ_t and σ̂ come from what `learn` was given.
        """
        return self._as_demand(self._state.estimate.theta)

    def point_of_feasible_set(self, estimate: LinearDemand) -> LinearDemand:
        """Lines 4 and 5: the model Ď_t, which is near the `estimate` and has concave revenue."""
        state = self._state
        fit = state.estimate._replace(theta=state.estimate.theta.copy())
        self._store(estimate, fit.theta)
        ridge_estimate.inverse_root(fit)
        beta = algorithm.confidence_radius(state.bonus, fit, state.dual.mu)
        while not feasible_set.point_of_feasible_set(fit, beta, state.model):
            search_feasible_set(fit, state.model)
        return self._as_demand(state.model.theta)

    def confidence_radius(self, mu: ArrayLike) -> float:
        """Line 6: the size β of the bonus, in money a period, at the shadow prices `mu`.

        The bonus at a price is β ‖Λ_t^(-1/2) x̃‖∞, where x̃ is the scaled price with a 1 appended.
        """
        mu = self._per_resource("mu", mu)
        return algorithm.confidence_radius(self._state.bonus, self._state.estimate, mu)

    def optimistic_price(self, model: LinearDemand, mu: ArrayLike, beta: float) -> Array:
        """Line 6: the prices p_t, shape (N,), that maximise <p - Aᵀμ, Ď(p)> plus the bonus.

        `model` is Ď, `mu` has shape (M,), and `beta` is the size of the bonus.
        """
        state, fit = self._state, self._state.estimate
        mu = self._per_resource("mu", mu)
        if not 0 <= beta < math.inf:
            raise ValueError(f"the confidence radius must be finite and not negative, got {beta}")
        self._store(model, state.model.theta)
        ridge_estimate.inverse_root(fit)
        # The tolerance for rounding grows with the bonus, and must not be below that of line 4.
        largest = max(beta, algorithm.confidence_radius(state.bonus, fit, mu))
        concave = feasible_set.factor_revenue(state.model, largest * fit.root[-1, -1])
        if not concave and isinstance(self.problem.prices, PriceRange):
            raise ValueError(
                "line 6 needs a model whose revenue is concave, so B + B' must be negative "
                "semi-definite. PrimalDualUCB.point_of_feasible_set(model) repairs one that is not"
            )
        prices = np.empty(len(self.problem.products))
        price.optimistic_price(state.pricing, fit, state.model, state.A, mu, float(beta), prices)
        return prices

    def consumption_target(self, mu: ArrayLike) -> Array:
        """Line 6: the target s_t, shape (M,), that maximises φ(s) + <`mu`, s> over -γ <= s <= γ."""
        state, phi, mu = self._state, self.problem.phi, self._per_resource("mu", mu)
        if has_closed_form(phi) and np.array_equal(gamma := self.problem.gamma, state.phi.gamma):
            if "closed form is right" not in self._solvers:
                target_step.check_closed_form(phi, gamma, state.dual.unit, state.dual.C)
                self._solvers["closed form is right"] = True
            return self._per_resource("φ's consumption_target()", phi.consumption_target(mu, gamma))
        if not is_the_papers(phi):  # a closed form cannot allow for the pace of a revised season
            gamma, rate = self.problem.gamma, state.phi.gamma
            return target_step.target_by_solver(phi, gamma, rate, mu, state.dual.C, self._solvers)
        target = np.empty(len(mu))
        target_step.consumption_target(state.phi, mu, target)
        return target

    def subgradient(
        self, model: LinearDemand, prices: ArrayLike, sales: ArrayLike, target: ArrayLike
    ) -> Array:
        """Line 8: ǧ_t, shape (M,), which is the `target` less the use that the `model` expects.

        `prices` and `sales` are this period's, of shape (N,). The paper uses the sales only to
        learn demand. Here they are NaN for a product that is off sale, and for all products in the
        period of a stock-out. `last_sales` always has the units that were sold.
        """
        state, theta = self._state, self._state.model.theta.copy()
        self._store(model, theta)
        p, d = np.array(prices, dtype=float), np.array(sales, dtype=float)
        if not p.shape == d.shape == (len(theta),):
            raise ValueError(f"prices and sales must have one entry per product ({len(theta)})")
        s, g = self._per_resource("target", target), np.empty(len(state.g))
        algorithm.subgradient(state.estimate, theta, state.A, state.pricing.pays[0], p, d, s, g)
        return g

    def dual_step(self, mu: ArrayLike, g: ArrayLike) -> Array:
        """Line 9: the next shadow prices, one step of EG± or PGD from `mu` against the slope `g`.

        All three have shape (M,). `mu` is in money per unit, and `g` in units a period. Near μ = 0,
        EG± moves μ by about -(ηC²/M) g; docs/method.md gives the calibrated step for each resource.

        This moves the policy's own solver, so `shadow_prices` then equals the result. To try a step
        outside a season, call it on another policy.
        """
        solver = self._state.dual
        dual_solver.move_to(solver, self._per_resource("mu", mu))
        dual_solver.dual_step(solver, self._per_resource("g", g))
        return solver.mu.copy()

    @property
    def shadow_prices(self) -> Array:
        """μ_t, shape (M,), in money per unit of each resource."""
        return self._state.dual.mu.copy()

    # What a step may read. Nothing here reads them, so a subclass can give the names other uses.

    @_overridable_property
    def information(self) -> Array:
        """Λ_t, shape (N + 1, N + 1): the ridge weight times I, plus x̃ x̃ᵀ for each period learned.

        `learn` comes last in a period, so lines 4 to 9 all see the Λ_t that set its prices.
        """
        root = np.linalg.inv(self._state.estimate.W)
        return root @ root.T

    def features(self, prices: ArrayLike) -> Array:
        """x̃: the scaled `prices`, of shape (N,) or (periods, N), with a 1 appended to each row.

        The calibrated constants scale each price range to [-1, 1], and the others scale nothing.
        """
        fit = self._state.estimate
        p = np.asarray(labels.by_name("prices", prices, self.problem.products), dtype=float)
        if p.shape[-1:] != fit.centre.shape:
            raise ValueError(f"prices must have {len(fit.centre)} columns, got shape {p.shape}")
        return np.concatenate([(p - fit.centre) / fit.scale, np.ones_like(p[..., :1])], axis=-1)

    @_overridable_property
    def noise_sd(self) -> Array:
        """σ̂, shape (N,): the estimated standard deviation of each product's demand, in units."""
        fit = self._state.estimate
        return np.array([ridge_estimate.noise_sd(fit, j) / s for j, s in enumerate(fit.scale)])

    # Between the problem's own units and the arrays of the compiled steps

    def _as_demand(self, theta: Array) -> LinearDemand:
        """The demand model that the scaled coefficients `theta` stand for."""
        fit, N = self._state.estimate, len(theta)
        alpha, B = np.empty(N), np.empty((N, N))
        ridge_estimate.to_own_units(fit.centre, fit.scale, theta, alpha, B)
        return linear_model(alpha, B, self.problem.products)

    def _store(self, model: LinearDemand, theta: Array) -> None:
        """Overwrite `theta` with the scaled coefficients of this demand model."""
        if not isinstance(model, LinearDemand):
            raise TypeError(f"the steps of Algorithm 1 need a LinearDemand, got {model!r}")
        if model.products is not self.problem.products:
            model = cast(LinearDemand, check_demand(model, self.problem.products))
        fit, curve = self._state.estimate, model.curve
        ridge_estimate.from_own_units(fit.centre, fit.scale, curve.a, curve.B, theta)

    def _per_resource(self, name: str, values: Any) -> Array:
        """A copy of `values` that a compiled step can trust: one finite number per resource."""
        vector = np.array(labels.by_name(name, values, self.problem.resources), dtype=float)
        if vector.shape != self._state.s.shape or not math.isfinite(vector.dot(vector)):
            raise ValueError(
                f"in {type(self).__name__}, {name} must be one finite number per resource "
                f"({len(self._state.s)}), got {values!r:.80}"
                + ("" if self._stock.on_sale.all() else f". {NAN_SALES}")
            )
        return vector

    # The compiled loop

    def _can_compile(self, methods: tuple[str, ...]) -> bool:
        """Whether compiled code may stand in for these `methods`, and for φ's part in line 6."""
        phi = self.problem.phi
        return not overridden(self, methods) and is_the_papers(phi) and not has_closed_form(phi)

    def sell_to(self, market: Market) -> tuple[Array, Array]:
        """Play the next periods in this `market`, in the compiled loop where that is possible."""
        if market.curve is None or self._gaps or not self._can_compile(RUN_PERIODS):
            return super().sell_to(market)
        (M, N), state, stock = self._stock.A.shape, self._state, market.stock
        buyers = market.buyers(math.ceil(WORK_PER_CALL / (N**3 + N * M)))
        prices, sales = np.empty((2, *buyers.draws.shape))
        with lapack.one_thread(N + 1):
            played = algorithm.run_periods(state, market.curve, buyers, stock, prices, sales)
        market.advance(played)
        self.period = market.period
        self._booked_sales = sales[:played] if played else self._booked_sales
        self._stock.left[:] = stock.left
        self._stock.on_sale[:] = stock.on_sale
        if played < len(prices) and market.is_open:
            search_feasible_set(state.estimate, state.model)
        self._count_unsold(sales[:played] if stock.stop else sales[:played, stock.on_sale])
        return prices[:played], sales[:played]

    def _count_unsold(self, demand: Array) -> None:
        """Warn once if so many sales have been zero that a linear model is likely to mislead."""
        unsold = demand.size - np.count_nonzero(demand)
        if not unsold or not isinstance(self.problem.prices, PriceRange):
            return
        much = MUCH_UNSOLD * self.problem.horizon * len(self.problem.products)
        self._unsold += unsold
        if self._unsold[0] - unsold <= much < self._unsold[0]:
            warn(
                f"in over {MUCH_UNSOLD:.0%} of this season, products sold nothing. Unless they are "
                "just slow sellers, the range has prices at which nothing sells, and those mislead "
                "Algorithm 1's straight line. Lower the highest prices, or use nrm.Resolving",
                stacklevel=2,
            )

    # A live season: saving, loading and revising

    def saved_settings(self) -> dict[str, Any]:
        return {"dual": self.dual, "constants": self.constants, "repair": self.repair}

    def saved_state(self) -> dict[str, Any]:
        from nrm_extras.live.primal_dual_state import saved_fields

        return super().saved_state() | saved_fields(self._state, self._gaps, self._unsold)

    def restore_state(self, state: Mapping[str, Any]) -> None:
        from nrm_extras.live.primal_dual_state import prepared_for

        self._state, self._gaps = prepared_for(self, self._state, state)
        super().restore_state({"target": self._state.s, **state})
        self._set_pace(self._state.phi.gamma)
        if "target" not in state:  # formats 1 and 2 do not hold it
            self._state.s[:] = PrimalDualUCB.consumption_target(self, self._state.dual.mu)

    def take_over(self, previous: PrimalDualUCB) -> None:
        """Keep the shadow prices of the `previous` policy, and pace the stock that is now left."""
        from nrm_extras.live.primal_dual_state import revised_dual, revised_pace

        self._state = self._state._replace(dual=revised_dual(self, previous, previous._state.dual))
        self._set_pace(revised_pace(self, previous, previous._state.phi.gamma))

    def _book_without_learning(self, prices: Array, sales: Array) -> Array:
        demand = super()._book_without_learning(prices, sales)
        # The shadow prices know nothing of these sales, so the pace has to allow for them.
        self._set_pace(self._stock.left / max(self.periods_left, 1))
        return demand

    def _set_pace(self, rate: Array) -> None:
        """Put `rate`, shape (M,), in the place of γ as the most that a period should use."""
        self._state = self._state._replace(phi=compiled_phi(self.problem.phi, rate))
