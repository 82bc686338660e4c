"""What a release must keep. Run this file under a release, with a folder, to record it there.

The cases use public names only. The files were recorded as follows.

- `format-1` is from 63c11c5, with one wrong result corrected: it could pass over the maximum of
  line 6 (`test_the_bonus_can_lead_to_the_far_wall`).
- `format-2`, `seasons.json` and `signatures.json` are from 8435364.
"""

import inspect
import json
import sys
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

import nrm

FOLDER = Path(__file__).parent
OWN = nrm.CustomRegularizer(lambda s: -cp.norm(s - cp.mean(s)), 0.5)
REGULARIZERS = {
    "none": None,
    "max-min": nrm.MaxMin(0.5, [1, 2, 1]),
    "group": nrm.GroupMaxMin(0.5, ["a", "b", "a"]),
    "range": nrm.RangeFairness(0.3),
    "load": nrm.LoadBalance(5),
    "own": OWN,
}
LEARNERS = {
    "ucb": nrm.PrimalDualUCB,
    "resolving": nrm.Resolving,
    "thompson": nrm.ThompsonSampling,
    "explore": nrm.ExploreThenCommit,
}
VARIANTS = {
    "pgd": partial(nrm.PrimalDualUCB, dual="pgd", constants=nrm.Calibrated(2, 0.5, 0.01)),
    "printed": partial(nrm.PrimalDualUCB, constants=nrm.Printed(25, 27)),
    "mixed": partial(nrm.PrimalDualUCB, constants=nrm.Printed(25, 27, ("step", "bonus"))),
    "ellipsoid": partial(nrm.PrimalDualUCB, repair="ellipsoid"),
    "ts-fixed": partial(nrm.ThompsonSampling, update=False, hold=0.1, spread=1),
}
ORACLES = {"static": nrm.StaticOracle, "re-solving": nrm.ResolvingOracle}
SEASONS = [
    (policy, instance)
    for policy in LEARNERS | VARIANTS | ORACLES
    for instance in ("linear-1", "exponential-2", "classic-1", "list-logit")
]
SAVED = [(policy, "classic-1", phi) for policy in LEARNERS for phi in REGULARIZERS] + [
    (policy, instance, "max-min")
    for policy in LEARNERS | VARIANTS
    for instance in (("list-linear",) if policy in LEARNERS else ("classic-1", "list-linear"))
]


def season(policy, instance):
    problem, demand = nrm.instances.load(instance, lam=0.5, horizon=300)
    make = (LEARNERS | VARIANTS).get(policy) or partial(ORACLES[policy], demand=demand)
    run = nrm.simulate(make(problem), demand, seed=7)
    prices = np.nan_to_num(run.prices[:200:20], posinf=-1).ravel()
    return [run.periods, run.revenue, run.fairness, run.objective, *prices.tolist()]


def advance(policy, instance, periods):
    """The prices of some live periods, with -1 for not selling."""
    demand, prices = nrm.instances.load(instance)[1], []
    for _ in range(periods):
        prices.append(p := policy.propose())
        mean = demand.mean(p) + np.sin(policy.period) if np.isfinite(p[0]) else np.zeros(len(p))
        policy.observe(p, np.maximum(mean, 0))
    return np.nan_to_num(prices, posinf=-1).ravel().tolist()


def signatures():
    """Each public name's parameters as (name, kind, default); null for what is not called."""
    things = {name: getattr(nrm, name) for name in nrm.__all__}
    for module in ("plots", "instances"):
        things |= {f"{module}.{n}": getattr(things[module], n) for n in things[module].__all__}
    for name, thing in list(things.items()):
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            members = [member for member in dir(thing) if not member.startswith("_")]
            things |= {f"{name}.{member}": getattr(thing, member) for member in members}
    return {name: _parameters(thing) for name, thing in things.items()}


def _parameters(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return None
    given = inspect.signature(thing).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in given]


def record(saved):
    following = {}
    saved.mkdir(exist_ok=True)
    for policy, instance, phi in SAVED:
        problem, _ = nrm.instances.load(instance, horizon=200)
        live = (LEARNERS | VARIANTS)[policy](problem.replace(regularizer=REGULARIZERS[phi]))
        advance(live, instance, 38)
        if len(following) % 2:  # half of the files hold a proposal that awaits its sales
            live.propose()
        live.save(saved / f"{policy}_{instance}_{phi}.json")
        following[f"{policy}_{instance}_{phi}"] = advance(live, instance, 12)
    seasons = {f"{policy}_{instance}": season(policy, instance) for policy, instance in SEASONS}
    tables = {
        FOLDER / "seasons.json": seasons,
        FOLDER / "signatures.json": signatures(),
        saved / "following.json": following,
    }
    for path, table in tables.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(row)}" for key, row in table.items())
        path.write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    record(FOLDER / sys.argv[1])
