"""The constants of Algorithm 1: as the paper prints them, with three changed, or calibrated.

`Printed`, `Practical` and `Calibrated` are rules. For a given problem, their method `resolve`
returns the numbers that the steps use, as a `Ridge`, a `Bonus` and a `Step`. docs/method.md
compares the rules.
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from nrm._support import Array, checks
from nrm.model import Demand, LinearDemand, Problem
from nrm.model.demand import ExponentialDemand, check_demand
from nrm.model.noise import is_gaussian
from nrm.model.prices import frame
from nrm.model.regularizers import slopes

LEAST_MARGIN = 1e-3  # stands in, as a share of the highest price, for a margin that is not positive


class Ridge(NamedTuple):
    """The constants of lines 3 and 4, which regress on the scaled prices (p - centre) / scale."""

    centre: Array  # shape (N,); zero in the paper
    scale: Array  # shape (N,); one in the paper
    weight: float  # the weight of the ridge penalty; N + 1 in the paper
    radius: float  # product i's radius in M_t is `radius` plus `radius_per_sd` times σ̂ᵢ
    radius_per_sd: float  # zero in the paper, where the radius is κ
    bound: float  # 2 L_B, the limit in M_t on the length of a row of [B | α]


class Bonus(NamedTuple):
    """The three terms of β in line 6, whose bonus is β |Λ^(-1/2) x̃|∞."""

    fixed: float  # the constant term
    per_mu: float  # the factor on |μ|₁
    per_sd: Array  # the factor on each product's estimated standard deviation σ̂ⱼ, shape (N,)


class Step(NamedTuple):
    """The constants of the dual step in line 9."""

    C: float  # the radius of the ball |μ|₁ <= C, with μ in money per lot
    eta: float  # the step size η
    unit: Array  # the size of a lot of each resource, shape (M,); one in the paper


@dataclass(frozen=True)
class Calibrated:
    """The default constants: one rule for all problems, in any units. See docs/method.md.

    Parameters
    ----------
    bonus : float
        A multiple of the default bonus, which is about as large as the noise in revenue.
    step : float
        A multiple of the default dual step.
    ridge : float
        The ridge weight, with prices scaled to [-1, 1]. One observation has a weight of 1.
    """

    bonus: float = 1.0
    step: float = 1.0
    ridge: float = 0.001

    def __post_init__(self) -> None:
        _require_positive(self, "bonus", "step", "ridge")

    def resolve(self, problem: Problem, exponentiated: bool) -> tuple[Ridge, Bonus, Step]:
        """The numbers for this `problem`, under EG± if `exponentiated` and otherwise PGD."""
        A, T = problem.consumption, problem.horizon
        M, N = A.shape
        radius = 2 * math.sqrt((N + 1) * math.log(N * T * (1 + T / self.ridge)))
        ridge = Ridge(*frame(problem.prices), self.ridge, 0.0, radius, np.inf)

        # With unit costs, a product's highest margin takes the place of its highest price.
        high = np.maximum(problem.prices.high - problem.costs, LEAST_MARGIN * problem.prices.high)

        # For a resource with no stock, the most that one sale uses of it takes the place of γ.
        one_sale = np.where(A.any(axis=1), A.max(axis=1), 1.0)
        gamma = np.where(problem.gamma > 0, problem.gamma, one_sale)

        # worth[i] is the size to expect of μᵢγᵢ. One sale of product j takes the shares Aᵢⱼ / γᵢ of
        # a period's stock, so its highest price over their sum is what such a stock can earn. Take
        # the geometric mean of that over the products that use resource i, and add what φ pays.
        takes = (A / gamma[:, None]).sum(axis=0)
        log_earnings = np.log(high / np.where(takes > 0, takes, 1.0))
        uses = np.where(A.any(axis=1, keepdims=True), A > 0, True)
        terms = [np.abs(W) for W in slopes(problem.phi, gamma)]
        L = sum(W.max(axis=0) for W in terms)  # φ's Lipschitz constant in each resource alone
        worth = np.exp(uses @ log_earnings / uses.sum(axis=1)) + L * gamma / M
        unit = gamma / np.sqrt(worth)  # counted in lots of this size, all resources suit one step

        # A unit of a resource is worth at most the highest price per unit of it, plus φ's slope.
        dearest = (high / np.where(A > 0, A, np.inf)).max(axis=1)
        C = (dearest * unit).sum() + sum((W @ unit).max() for W in terms) or 1.0
        step = self.step * math.sqrt(M / T)
        eta = step * M / C**2 if exponentiated else step  # near μ = 0, EG± moves by ηC²/M
        return ridge, Bonus(0.0, 0.0, self.bonus * high), Step(C, eta, unit)


@dataclass(frozen=True)
class Printed:
    """The constants κ, C, G and η as the paper prints them.

    Parameters
    ----------
    demand_bound : float
        The bound d̄ on any product's demand, in units a period.
    coefficient_bound : float
        The bound L_B on the Euclidean norm of each row of [B | α].
    calibrate : tuple of {"ridge", "bonus", "step"}
        The parts to take from `Calibrated` instead.
    bonus : float
        A multiple of the printed bonus, or of the calibrated one if `calibrate` names it.
    step : float
        A multiple of the printed step size η, or of the calibrated one if `calibrate` names it.
    same_eta : bool
        Give PGD the η of EG±. By default it has its own from line 9, which is C / (G √(M T)).
        A calibrated step is not affected.
    """

    demand_bound: float
    coefficient_bound: float
    calibrate: tuple[str, ...] = ()
    _: KW_ONLY
    bonus: float = 1.0
    step: float = 1.0
    same_eta: bool = False

    def __post_init__(self) -> None:
        _require_positive(self, "demand_bound", "coefficient_bound", "bonus", "step")
        object.__setattr__(self, "same_eta", checks.flag("same_eta", self.same_eta))
        parts = [self.calibrate] if isinstance(self.calibrate, str) else self.calibrate
        checked = (checks.choice("calibrate", part, ("ridge", "bonus", "step")) for part in parts)
        object.__setattr__(self, "calibrate", tuple(checked))

    @classmethod
    def tightest(
        cls,
        problem: Problem,
        demand: Demand,
        calibrate: tuple[str, ...] = (),
        *,
        bonus: float = 1.0,
        step: float = 1.0,
        same_eta: bool = False,
    ) -> Printed:
        """The smallest true bounds for `problem` and `demand`, as in `Practical.tightest`.

        `calibrate`, `bonus`, `step` and `same_eta` are passed on to `Printed`.
        """
        bounds = _smallest_bounds(problem, demand)
        return cls(*bounds, calibrate, bonus=bonus, step=step, same_eta=same_eta)

    def kappa(self, problem: Problem) -> float:
        """κ of section 4, the radius of the confidence ellipsoids, for this `problem`."""
        N, T, p_bar = len(problem.products), problem.horizon, problem.prices.high.max()
        noise = self.demand_bound**2 * math.log(N * T * (1 + p_bar**2 * T))
        return 2 * math.sqrt(2 * (N + 1) * (noise + self.coefficient_bound**2))

    def resolve(self, problem: Problem, exponentiated: bool) -> tuple[Ridge, Bonus, Step]:
        """The numbers for this `problem`, under EG± if `exponentiated` and otherwise PGD."""
        A, gamma, phi = problem.consumption, problem.gamma, problem.phi
        if gamma.min() <= 0:
            raise ValueError("inventory must be positive for the printed C, which divides by it")
        M, N = A.shape
        d_bar, L_B = self.demand_bound, self.coefficient_bound
        p_bar = problem.prices.high.max()
        A_norm = A.sum(axis=1).max()
        kappa = self.kappa(problem)

        # C is defined in line 9, where N p̄ d̄ bounds revenue. G bounds the subgradient ǧ.
        C = phi.lipschitz(gamma) + (N * p_bar * d_bar + phi.maximum(gamma)) / gamma.min()
        G = 2 * max(p_bar, 1) * (N + 1) * L_B * A_norm + gamma.max()
        eta = _step_size(problem, C, G, exponentiated or self.same_eta)
        width = self.bonus * 2 * math.sqrt(N + 1) * kappa
        ridge = Ridge(np.zeros(N), np.ones(N), N + 1.0, kappa, 0.0, 2 * L_B)
        bonus = Bonus(float(width * N * p_bar), float(width * A_norm), np.zeros(N))
        step = Step(C, self.step * eta, np.ones(M))

        calibrated = Calibrated(self.bonus, self.step).resolve(problem, exponentiated)
        ridge = calibrated[0] if "ridge" in self.calibrate else ridge
        bonus = calibrated[1] if "bonus" in self.calibrate else bonus
        step = calibrated[2] if "step" in self.calibrate else step
        return ridge, bonus, step


@dataclass(frozen=True)
class Practical:
    """The printed constants, except for three that the proof sets for the worst case.

    They are the ridge weight, κ in the bonus, and G in the step size η, which becomes max γ. This
    gives what the paper says of its figures. The values suit the units and the noise of the paper's
    instances; for other problems, use `Calibrated`.

    Parameters
    ----------
    demand_bound : float
        The bound d̄ on any product's demand, in units a period.
    coefficient_bound : float
        The bound L_B on the Euclidean norm of each row of [B | α].
    ridge : float
        The ridge weight, in place of N + 1.
    kappa : float
        κ in the bonus. The set M_t keeps the printed κ as its radius.
    step : float
        A multiple of η, which for EG± is √(2 ln(2M) / T) / (C max γ).
    same_eta : bool
        Give PGD the η of EG±, which is a fourth change. With False, as in the paper's figures, PGD
        has its own η from line 9, which is C / (max γ √(M T)).

    Examples
    --------
    >>> import nrm
    >>> problem, demand = nrm.instances.load("linear-1", lam=0.5)
    >>> policy = nrm.PrimalDualUCB(problem, constants=nrm.Practical.tightest(problem, demand))
    >>> print(f"{nrm.simulate(policy, demand).relative_regret:.0%}")
    2%
    """

    demand_bound: float
    coefficient_bound: float
    ridge: float = 0.01
    kappa: float = 1.0
    step: float = 1.0
    _: KW_ONLY
    same_eta: bool = True

    def __post_init__(self) -> None:
        _require_positive(self, "demand_bound", "coefficient_bound", "ridge", "kappa", "step")
        object.__setattr__(self, "same_eta", checks.flag("same_eta", self.same_eta))

    @classmethod
    def tightest(
        cls,
        problem: Problem,
        demand: Demand,
        *,
        ridge: float = 0.01,
        kappa: float | None = None,
        step: float = 1.0,
        same_eta: bool = True,
    ) -> Practical:
        """The smallest true bounds for `problem` and a `demand` that has clipped noise.

        Demand must be linear or exponential. Exponential demand has no L_B, so it gets that of its
        secants from the lowest prices. `ridge`, `kappa`, `step` and `same_eta` are passed on to
        `Practical`. Unless it is given, `kappa` is the bound on the noise, or 1 if there is none.
        """
        bounds = _smallest_bounds(problem, demand)
        if kappa is None:
            noise: Any = demand.noise
            kappa = float(np.max(noise.clip * (noise.sd > 0)) if noise.sd.any() else 0) or 1.0
        return cls(*bounds, ridge, kappa, step, same_eta=same_eta)

    def resolve(self, problem: Problem, exponentiated: bool) -> tuple[Ridge, Bonus, Step]:
        """The numbers for this `problem`, under EG± if `exponentiated` and otherwise PGD."""
        printed = Printed(self.demand_bound, self.coefficient_bound)
        ridge, bonus, step = printed.resolve(problem, exponentiated)
        shrink = self.kappa / printed.kappa(problem)  # the bonus is proportional to κ
        eta = _step_size(problem, step.C, problem.gamma.max(), exponentiated or self.same_eta)
        return (
            ridge._replace(weight=self.ridge),
            bonus._replace(fixed=shrink * bonus.fixed, per_mu=shrink * bonus.per_mu),
            step._replace(eta=self.step * eta),
        )


def _step_size(problem: Problem, C: float, G: float, exponentiated: bool) -> float:
    """η = √(C₁ / (C₂ T)) of line 9, where `G` bounds the subgradient and `C` is the ball's radius.

    For PGD, C₁ and C₂ are those of section 5's general bound, with h = |μ|²/2 and σ = 1/M.
    """
    M = len(problem.resources)
    C1, C2 = (math.log(2 * M), (C * G) ** 2 / 2) if exponentiated else (C**2 / 2, M * G**2 / 2)
    return math.sqrt(C1 / (C2 * problem.horizon))


def _require_positive(rule: object, *fields: str) -> None:
    """Check these fields of a frozen dataclass, and store them as floats."""
    for name in fields:
        object.__setattr__(rule, name, checks.number(name, getattr(rule, name), "positive"))


def _smallest_bounds(problem: Problem, demand: Demand) -> tuple[float, float]:
    """The least d̄ and L_B that hold for this demand, over the box that holds the prices."""
    demand = check_demand(demand, problem.products)
    noise, low, high = demand.noise, problem.prices.low, problem.prices.high
    if not (
        isinstance(demand, LinearDemand | ExponentialDemand)
        and is_gaussian(noise)
        and (noise.clip is not None or not noise.sd.any())
    ):
        raise ValueError(
            "demand must be linear or exponential, with clipped noise, or it has no d̄ and L_B. "
            "The calibrated constants need neither"
        )
    # Row i holds the prices at which product i sells most.
    most = demand.mean(np.where(demand.B > 0, high, low)).diagonal()
    if isinstance(demand, LinearDemand):
        alpha, B = demand.alpha, demand.B
    else:
        change = demand.mean(low + np.diag(high - low)) - demand.mean(low)  # one price at a time
        B = change.T / np.where(high > low, high - low, 1.0)
        alpha = demand.mean(low) - B @ low
    rows = np.hypot(alpha, np.linalg.norm(B, axis=1))
    return (most + (0 if noise.clip is None else noise.clip)).max(), max(rows.max(), 1.0)
