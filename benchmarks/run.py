"""Print speed and memory figures, all measured in this one run. Start it with `make benchmark`."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial, partialmethod
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import yaml
from threadpoolctl import threadpool_limits

import nrm

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "notebooks")]
from reference import Transcription  # noqa: E402
from support.study import hardware  # noqa: E402

LEARNERS = nrm.PrimalDualUCB, nrm.Resolving, nrm.ThompsonSampling, nrm.ExploreThenCommit
STEPS = (
    "learn",
    "point_of_feasible_set",
    "confidence_radius",
    "optimistic_price",
    "consumption_target",
    "subgradient",
    "dual_step",
)


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def step(policy: Any, demand: nrm.Demand, periods: int) -> float:
    """Seconds for one propose and one observe, the market's time left out."""
    noise = demand.noise.draw(np.random.default_rng(0), periods, len(demand.B))
    spent = 0.0
    for shock in noise:
        start = time.perf_counter()
        prices = policy.propose()
        spent += time.perf_counter() - start
        sales = np.maximum(demand.mean(prices) + shock, 0)
        spent += seconds(partial(policy.observe, prices, sales))
    return spent / periods


def per_period() -> None:
    problem, demand = nrm.instances.load("linear-2", lam=0.5)
    policy = nrm.PrimalDualUCB(problem)
    nrm.simulate(policy, demand)
    baseline = step(Transcription(problem), demand, 2000)
    ours = seconds(lambda: nrm.simulate(policy, demand), 30) / nrm.simulate(policy, demand).periods
    print(f"Algorithm 1 on linear-2: {ours * 1e6:.2f} µs a period")
    print(f"  plain transcription: {baseline * 1e3:.2f} ms, {baseline / ours:,.0f} times as long")


def overridden_steps() -> None:
    """Subclasses that override one step in plain Python, by calling the original."""
    problem, demand = nrm.instances.load("linear-1", lam=0.5)
    overrides: dict[str, Any] = {"estimate": property(nrm.PrimalDualUCB.estimate.fget)}
    for name in STEPS:
        overrides[name] = partialmethod(getattr(nrm.PrimalDualUCB, name))

    def season(methods: dict[str, Any]) -> float:
        kind = type("Subclass", (nrm.PrimalDualUCB,), methods)
        return seconds(lambda: nrm.simulate(kind(problem), demand), 5)

    compiled = season({})
    print(f"10,000 periods of linear-1 with no step overridden: {compiled:.3f} s")
    for name, method in overrides.items():
        spent = season({name: method})
        print(f"  with {name}: {spent:.2f} s, {spent / compiled:.0f} times as long")
    print(f"  with all of them: {season(overrides):.2f} s")


class HeavyTails(nrm.Noise):
    def draw(self, rng: np.random.Generator, periods: int, products: int) -> Any:
        return rng.standard_t(4, (periods, products)) / 2


class NashBySolver(nrm.Regularizer):
    def expression(self, s: Any, gamma: Any) -> Any:
        return self.lam * cp.sum(cp.log(s))


class NashInClosedForm(NashBySolver):
    def consumption_target(self, mu: Any, gamma: Any) -> Any:
        return self.lam / np.maximum(-mu, self.lam / gamma)


def other_markets() -> None:
    """A period under demand that changes, a user's noise, and a user's regularizer."""
    problem, usual = nrm.instances.load("linear-1", lam=0.5)
    models = usual, nrm.LinearDemand(usual.alpha, 0.85 * usual.B, usual.noise)
    heavy_tailed = nrm.LinearDemand(usual.alpha, usual.B, HeavyTails())
    original = nrm.PrimalDualUCB(problem)
    step = {"dual_step": partialmethod(nrm.PrimalDualUCB.dual_step)}
    by_solver, closed = (
        nrm.PrimalDualUCB(problem.with_horizon(2000).replace(regularizer=kind(lam=5)))
        for kind in (NashBySolver, NashInClosedForm)
    )
    cases = {
        "stationary demand": (original, usual),
        "a change point": (original, nrm.Changing(models)),
        "heavy-tailed noise": (original, heavy_tailed),
        "a change in every period": (original, nrm.Changing(models, [0, 1])),
        "an overridden step": (type("Subclass", (nrm.PrimalDualUCB,), step)(problem), usual),
        "Nash welfare in closed form": (closed, usual),
        "Nash welfare by a solver": (by_solver, usual),
    }
    periods = {name: nrm.simulate(*case).periods for name, case in cases.items()}
    # The cases take turns, so that a slow spell of the machine falls on them all.
    rounds = [[seconds(partial(nrm.simulate, *case)) for case in cases.values()] for _ in range(9)]
    each = np.median(rounds, axis=0) / list(periods.values())
    print("A period of linear-1")
    for name, spent in zip(cases, each, strict=True):
        print(f"  with {name}: {spent * 1e6:.2f} µs, {spent / each[0]:.2f} times the first")


def live() -> None:
    problem, demand = nrm.instances.load("linear-1", lam=0.5)
    for kind in LEARNERS:
        step(kind(problem), demand, 5)
        print(
            f"propose + observe, {kind.__name__}: {step(kind(problem), demand, 9000) * 1e6:.0f} µs"
        )
    p, gamma = cp.Variable(5), cp.Parameter(10, value=problem.gamma)
    used = problem.consumption @ (demand.alpha + demand.B @ p)
    revenue = demand.alpha @ p - cp.quad_form(p, -(demand.B + demand.B.T) / 2)
    program = cp.Problem(cp.Maximize(revenue + cp.min(used) / 2), [used <= gamma, p >= 1, p <= 4])
    one = seconds(lambda: program.solve(cp.CLARABEL), 100)
    season = seconds(lambda: nrm.simulate(nrm.Resolving(problem), demand), 10)
    print(f"Resolving on linear-1: {season * 1e3:.0f} ms a season, as long as {season / one:.0f}")
    print(f"  re-solves of its fluid problem in parameterized cvxpy ({one * 1e3:.2f} ms each)")


def scaling(title: str, instances: dict[Any, Any]) -> None:
    """Time of one season; peak memory that Python and NumPy allocate in a sweep of it."""
    rows = {}
    for kind in LEARNERS:
        for label, (problem, demand) in instances.items():
            start = time.perf_counter()
            run = nrm.simulate(kind(problem), demand)
            spent = time.perf_counter() - start
            tracemalloc.start()
            nrm.sweep(kind, (problem, demand), trials=1, n_jobs=1, progress=False)
            peak = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
            rows[kind.__name__, label] = spent, peak, 100 * run.relative_regret
    table = pd.DataFrame(rows, ["seconds", "peak MiB", "regret %"]).T
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}")


def large() -> None:
    """Each in a process of its own, for its peak memory."""
    season = """
import resource, sys, time, nrm
nrm.simulate(nrm.{0}(nrm.instances.random(30)[0].with_horizon(99)), nrm.instances.random(30)[1])
problem, demand = nrm.instances.random({1})
start = time.perf_counter()
nrm.simulate(nrm.{0}(problem), demand)
seconds = time.perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 ** (1 + (sys.platform == "darwin"))
print(f"{0}, N = {1}: {{seconds:.1f}} s, {{peak:.0f}} MiB in the whole process")
"""
    print(flush=True)
    for kind in "PrimalDualUCB", "Resolving":
        for N in 100, 200:
            # A process inherits its parent's peak, so a small one stands between.
            command = [sys.executable, "-c", season.format(kind, N)]
            process(f"import subprocess; subprocess.check_call({command})", OMP_NUM_THREADS="1")


def process(code: str, **environment: str) -> float:
    command = [sys.executable, "-c", code]
    return seconds(lambda: subprocess.run(command, env=os.environ | environment, check=True))


def start_up() -> None:
    season = "import nrm; p, d = nrm.instances.load('linear-1', 0.5); "
    season += "run = nrm.simulate(nrm.PrimalDualUCB(p), d)"
    with tempfile.TemporaryDirectory() as cache:
        cold = process(season, NUMBA_CACHE_DIR=cache)
        print(f"\nNew process to its first season, cold cache: {cold:.1f} s")
        print(f"  warm cache: {process(season, NUMBA_CACHE_DIR=cache):.2f} s")
    print(f"  warm cache, and its regret (imports cvxpy): {process(season + '; run.regret'):.2f} s")
    print(f"  import nrm alone: {process('import nrm'):.2f} s")


def workers() -> None:
    grid = yaml.safe_load((ROOT / "params.yaml").read_text())["paper"]

    def paper(n_jobs: int) -> None:
        for dual, names in (("eg", grid["eg_instances"]), ("pgd", grid["pgd_instances"])):
            axes = {name: grid[name] for name in ("lams", "horizons", "trials")}
            nrm.sweep(
                partial(nrm.PrimalDualUCB, dual=dual), names, **axes, n_jobs=n_jobs, progress=False
            )

    one, first, again = (seconds(partial(paper, n_jobs)) for n_jobs in (1, 2, 2))
    print(f"The paper's grid, one worker: {one:.1f} s")
    print(f"  two workers, their start included: {first:.1f} s, {one / first:.2f} times as fast")
    print(f"  two workers, already started: {again:.1f} s, {one / again:.2f} times as fast")


if __name__ == "__main__":
    print(hardware())
    with threadpool_limits(1):
        per_period()
        overridden_steps()
        other_markets()
        live()
        scaling(
            "Against T, on linear-1",
            {10**k: nrm.instances.load("linear-1", 0.5, 10**k) for k in range(3, 7)},
        )
        scaling(
            "Against N, with M = 2N and T = 10,000",
            {N: nrm.instances.random(N) for N in (2, 5, 10, 20, 50)},
        )
    large()
    start_up()
    workers()
