"""Replace all of a stage's files, or none of them.

A stage writes into a folder under .staging. Only when it has succeeded are its files moved to the
paths that dvc.yaml lists.
"""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from support.stages import ROOT, Stage, read_yaml

STAGING = ROOT / ".staging"


@contextmanager
def staged(stage: Stage) -> Iterator[Path]:
    """Give the stage an empty folder to write in, and publish its files if the block succeeds.

    What the stage keeps beside that folder, such as a checkpoint, outlives a failure.
    """
    folder = STAGING / stage.name.replace("/", "-")
    try:
        STAGING.mkdir(exist_ok=True)
        # DVC refuses a second run only while both need the same file.
        with FileLock(STAGING / "lock", timeout=0):
            require_writable(stage.outs)
            before = inputs(stage)
            shutil.rmtree(output := folder / "output", ignore_errors=True)
            output.mkdir(parents=True)
            yield output
            # DVC reads the inputs after the stage ends, and would record an edit as having run.
            after = inputs(stage)
            if edited := [path for path in before | after if before.get(path) != after.get(path)]:
                sys.exit(f"{edited[0]} was edited while {stage.name} ran. Run the stage again.")
            publish(output, stage.outs)
            shutil.rmtree(folder)
    except Timeout:
        sys.exit("The pipeline is already running in this folder. Wait for it to end.")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The next run resumes from the seasons that have finished.")
    except OSError as reason:
        sys.exit(f"{stage.name} failed, and no file was replaced: {reason}")


def require_writable(outs: list[Path]) -> None:
    for out in outs:
        folder = next(parent for parent in out.parents if parent.exists())
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"{os.path.relpath(folder, ROOT)} is read-only")


def inputs(stage: Stage) -> dict[str, Any]:
    """The contents of the stage's source, parameters and dependencies, by file name."""
    files = [stage.source]
    for dep in stage.deps:
        files += dep.rglob("[!.]*.py") if dep.is_dir() else [dep]
    contents = {os.path.relpath(file, ROOT): file.read_bytes() for file in files if file.is_file()}
    return contents | {"params.yaml": read_yaml("params.yaml").get(stage.section)}


def publish(output: Path, outs: list[Path]) -> None:
    targets = destinations(output, outs)
    replace_all(targets, output.with_name("replaced"))
    written = list(targets.values())
    if left := [out for out in outs if not any(path.is_relative_to(out) for path in written)]:
        print(f"This run did not write {names(left)}. Those are as they were.", file=sys.stderr)
    if extra := [path for path in written if not any(map(path.is_relative_to, outs))]:
        print(f"This run wrote {names(extra)}, which dvc.yaml does not list.", file=sys.stderr)


def destinations(output: Path, outs: list[Path]) -> dict[Path, Path]:
    """Each file in `output` goes to the one path in `outs` that ends with its own relative path.

    So table.csv can go to results/table.csv. A file that matches none keeps its relative path.
    """
    own = {file: file.relative_to(output) for file in sorted(output.rglob("*")) if file.is_file()}
    targets = {file: ROOT / path for file, path in own.items() if ROOT / path in outs}
    # Longer paths choose first, so that a/table.csv does not lose its place to table.csv.
    for file in sorted(own.keys() - targets.keys(), key=lambda file: -len(file.parts)):
        ending = own[file].parts
        free = [out for out in outs if out not in targets.values()]
        matches = [out for out in free if out.parts[-len(ending) :] == ending]
        if len(matches) > 1:
            raise OSError(f"{own[file]} could be any of {names(matches)}, so write its folder too")
        targets[file] = matches[0] if matches else ROOT / own[file]
    return targets


def replace_all(targets: dict[Path, Path], spare: Path) -> None:
    """Move each file to its target. The old ones wait in `spare`, and return if any move fails."""
    spare.mkdir(exist_ok=True)
    old = {target: spare / str(k) for k, target in enumerate(targets.values()) if target.exists()}
    for target, copy in old.items():
        shutil.copy2(target, copy)
    try:
        for file, target in targets.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            file.replace(target)
    except BaseException:
        for target in [target for file, target in targets.items() if not file.exists()]:
            if target in old:
                old[target].replace(target)
            else:
                target.unlink()
        raise


def names(paths: list[Path]) -> str:
    return ", ".join(Path(os.path.relpath(path, ROOT)).as_posix() for path in paths)
