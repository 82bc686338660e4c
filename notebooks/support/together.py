"""Run stages of dvc.yaml side by side: `python notebooks/support/together.py [STAGE ...]`.

The outputs and dvc.lock are those of `dvc repro --force`, which runs only one stage at a time.
A stage with `meta: {alone: true}` measures time, and so has the machine to itself.
"""

import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import yaml

MOST_STAGES = 8  # at once
MOST_SIMULATIONS = 2  # each has a worker on every core; a second fills the gaps of the first
# Compiles Algorithm 1 on a spare core while the first notebook starts.
WARM_UP = """
import nrm
problem, demand = nrm.instances.load("linear-1", horizon=100)
nrm.simulate(nrm.PrimalDualUCB(problem), demand)
"""

Stages = dict[str, Any]


def upstream(stages: Stages, targets: list[str]) -> dict[str, set[str]]:
    """For each target, and each stage that they need: the stages whose outputs it reads."""
    makers = {path: name for name in stages for out in stages[name]["outs"] for path in out}
    graph: dict[str, set[str]] = {}
    waiting = list(targets)
    while waiting:
        name = waiting.pop()
        if name not in graph:
            graph[name] = {makers[dep] for dep in stages[name].get("deps", []) if dep in makers}
            waiting += graph[name]
    return graph


def next_stage(stages: Stages, ready: set[str], running: set[str]) -> str | None:
    """The stage to start, if any. One simulation beside the other stages keeps every core busy."""
    alone = {name for name in stages if stages[name].get("meta", {}).get("alone")}
    simulations = {name for name in stages if name.startswith("simulate-")}
    allowed = ready - alone if running else ready
    if len(running & simulations) >= MOST_SIMULATIONS:
        allowed = allowed - simulations
    if running & alone:
        return None
    wanted = allowed - simulations if running & simulations else allowed & simulations
    choice = wanted - alone or allowed - alone or allowed
    return next((name for name in stages if name in choice), None)


def run(name: str, command: str) -> bool:
    print(f"Running {name}", flush=True)
    start = time.monotonic()
    words = [sys.executable if word == "python" else word for word in shlex.split(command)]
    succeeded = subprocess.run(words).returncode == 0
    verb = "Finished" if succeeded else "FAILED"
    print(f"{verb} {name} after {time.monotonic() - start:.0f} s", flush=True)
    return succeeded


def outcomes(stages: Stages, targets: list[str], slots: int) -> Iterator[tuple[str, bool]]:
    """Yield each stage as it ends, and whether it succeeded. After a failure, none is started."""
    order = TopologicalSorter(upstream(stages, targets))
    order.prepare()
    ready: set[str] = set()
    running: dict[Future[bool], str] = {}
    with ThreadPoolExecutor(slots) as threads:
        while True:
            ready.update(order.get_ready())
            while len(running) < slots and (name := next_stage(stages, ready, {*running.values()})):
                ready.remove(name)
                running[threads.submit(run, name, stages[name]["cmd"])] = name
            if not running:
                return
            for ended in wait(running, return_when=FIRST_COMPLETED).done:
                name = running.pop(ended)
                yield name, ended.result()
                if ended.result():
                    order.done(name)
                else:
                    slots = 0


def record(names: list[str]) -> None:
    """As `dvc commit --force`, which would spend a second on dvc.lock for each stage."""
    from dvc.repo import Repo, lock_repo

    with Repo() as repo, lock_repo(repo):
        stages = [stage for stage in repo.index.stages if stage.addressing in names]
        for stage in stages:
            stage.save()
        stages[0].dvcfile.dump_stages(stages, update_pipeline=False)


def main(targets: list[str]) -> None:
    os.chdir(Path(__file__).parents[2])
    stages = yaml.safe_load(Path("dvc.yaml").read_bytes())["stages"]
    if unknown := [name for name in targets if name not in stages]:
        sys.exit(f"dvc.yaml has no stage {unknown[0]!r}. Its stages are {', '.join(stages)}")
    finished, failed = [], []
    slots = min(os.cpu_count() or 1, MOST_STAGES)
    warm_up = subprocess.Popen([sys.executable, "-c", WARM_UP])
    try:
        for name, succeeded in outcomes(stages, targets or list(stages), slots):
            (finished if succeeded else failed).append(name)
    except KeyboardInterrupt:
        sys.exit("Interrupted. `dvc repro` runs what is stale.")
    finally:
        warm_up.kill()
        if finished:
            record(finished)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
