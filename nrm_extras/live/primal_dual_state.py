"""How the state of Algorithm 1 is saved, restored, and carried into a revised season."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nrm._support import Array, checks
from nrm.algorithm import State
from nrm.model import Problem
from nrm.primal_dual import PrimalDualUCB
from nrm.steps import dual
from nrm.steps.constants import LEAST_MARGIN, Calibrated, Printed, Step
from nrm.steps.gaps import Gaps, empty_gaps
from nrm_extras.histories.alignment import reindex

INSIDE = 0.9  # a revised season's shadow prices start within this share of the ball's radius
SAME_STOCK = 1e-9  # a revision that changes the stock by less than this share is only rounding


def saved_fields(state: State, gaps: Gaps | None, unsold: Array) -> dict[str, Any]:
    """The state under the names that it has in a file. The arrays are not copied."""
    gaps = gaps or empty_gaps(len(state.estimate.theta))
    return {
        "theta": state.estimate.theta,
        "W": state.estimate.W,
        "norms": state.estimate.norms,
        "residuals": state.estimate.residuals,
        "totals": state.estimate.totals,
        "gap_products": gaps.products,
        "gap_inverses": gaps.inverses,
        "checked": state.model.theta,
        "starts": state.pricing.solutions,
        "pays": state.pricing.pays,
        "target": state.s,
        "rate": state.phi.gamma,
        "shadow_prices": state.dual.mu,
        "dual_state": state.dual.z,
        "dual_constants": (state.dual.C, state.dual.eta, tuple(state.dual.unit.tolist())),
        "unsold": unsold,
    }


def prepared_for(
    policy: PrimalDualUCB, state: State, saved: Mapping[str, Any]
) -> tuple[State, Gaps | None]:
    """A state with the `saved` dual constants, and gaps of the size that the saved arrays have."""
    constants = saved.get("dual_constants") or _constants_before_format_3(policy)
    C, eta, *unit = checks.array("dual_constants", np.hstack(constants), 1, sign="positive")
    lots = checks.one_each("dual_constants", np.array(unit), len(state.s), "resource")
    solver = dual.initial_dual(state.dual.exponentiated, C, eta, lots)
    count = len(saved["gap_products"])
    gaps = empty_gaps(len(policy.problem.products), count) if count else None
    return state._replace(dual=solver), gaps


def revised_dual(policy: PrimalDualUCB, previous: PrimalDualUCB, old: dual.Dual) -> dual.Dual:
    """A dual solver for the revised problem, at the shadow prices of the `previous` policy.

    `old` is that policy's solver. A season that began under the rule of formats 1 and 2 keeps that
    rule. Otherwise `undo`, which plays past revisions again, would change past shadow prices.
    """
    problem = policy.problem
    rules = _present_constants, _constants_before_format_3
    rule = next((each for each in rules if _has_constants(old, each(previous))), _present_constants)
    solver = dual.initial_dual(policy.dual == "eg", *rule(policy))
    mu = reindex(previous.shadow_prices, previous.problem.resources, problem.resources, 0.0)
    share_of_radius = float(np.abs(mu) @ solver.unit) / solver.C
    dual.move_to(solver, mu * (INSIDE / max(share_of_radius, INSIDE)))
    return solver


def revised_pace(policy: PrimalDualUCB, previous: PrimalDualUCB, old_pace: Array) -> Array:
    """The most of each resource that a period should use from now on, shape (M,).

    That is the stock left over the periods left, unless the revision has changed neither of them.
    """
    old, new = previous.problem, policy.problem
    same = (old.resources, old.horizon) == (new.resources, new.horizon)
    if same and np.allclose(previous.inventory, policy.inventory, rtol=SAME_STOCK, atol=0):
        return old_pace.copy()
    return policy.inventory / policy.periods_left


def _has_constants(solver: dual.Dual, step: Step) -> bool:
    return np.allclose([solver.C, solver.eta, *solver.unit], np.hstack(step), rtol=1e-9, atol=0)


def _present_constants(policy: PrimalDualUCB) -> Step:
    return policy.constants.resolve(policy.problem, policy.dual == "eg")[2]


def _constants_before_format_3(policy: PrimalDualUCB) -> Step:
    """The dual constants of a season that was saved in format 1 or 2, which do not hold them."""
    constants, exponentiated = policy.constants, policy.dual == "eg"
    if isinstance(constants, Calibrated):
        return _one_lipschitz_constant(policy.problem, constants.step, exponentiated)
    if isinstance(constants, Printed) and "step" in constants.calibrate:
        return _one_lipschitz_constant(policy.problem, 1.0, exponentiated)
    return _present_constants(policy)


def _one_lipschitz_constant(problem: Problem, multiple: float, exponentiated: bool) -> Step:
    """The calibrated rule of those formats, with one L for all resources. It must never change."""
    A, M = problem.consumption, len(problem.resources)
    high = np.maximum(problem.prices.high - problem.costs, LEAST_MARGIN * problem.prices.high)
    gamma = np.where(problem.gamma > 0, problem.gamma, 1.0)
    takes = (A / gamma[:, None]).sum(axis=0)
    earns = np.log(high / np.where(takes > 0, takes, 1.0))
    uses = np.where(A.any(axis=1, keepdims=True), A > 0, True)
    L = problem.phi.lipschitz(gamma)
    unit = gamma / np.sqrt(np.exp(uses @ earns / uses.sum(axis=1)) + L * gamma / M)
    C = ((high / np.where(A > 0, A, np.inf)).max(axis=1) * unit).sum() + L * unit.max() or 1.0
    step = multiple * math.sqrt(M / problem.horizon)
    return Step(C, step * M / C**2 if exponentiated else step, unit)
