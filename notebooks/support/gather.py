"""Gather the seasons that the four notebooks of the paper's figures played in results/paper.csv.

An instance that params.yaml lists, but that is in none of those figures, is played here.
"""

import sys
from pathlib import Path
from typing import Any

import pandas as pd
from ruamel.yaml import YAML

ROOT = Path(__file__).resolve().parents[2]
NOTEBOOKS = {  # those that draw each solver's seasons
    "eg": ["linear-demand", "exponential-demand", "classic-example"],
    "pgd": ["eg-against-pgd"],
}


def seasons_of(dual: str, name: str, params: dict[str, Any]) -> pd.DataFrame:
    for notebook in NOTEBOOKS[dual]:
        seasons = pd.read_csv(ROOT / "results" / f"seasons-{notebook}.csv")
        if name in set(seasons.instance):
            return seasons.query("policy == @dual and instance == @name")

    # `dvc exp run --temp` works in a copy of the repository, and must import that copy's code.
    sys.path[:0] = str(ROOT), str(ROOT / "notebooks")
    import nrm
    from support.readings import algorithm

    policy = algorithm(params["paper"]["reading"], nrm.instances.load(name), dual)
    grid = {key: params["paper"][key] for key in ("lams", "horizons", "trials", "seed")}
    return nrm.sweep({dual: policy}, name, **grid, **params["compute"])


if __name__ == "__main__":
    params = YAML(typ="safe").load(ROOT / "params.yaml")
    listed = [(dual, name) for dual in NOTEBOOKS for name in params["paper"][f"{dual}_instances"]]
    seasons = pd.concat(seasons_of(dual, name, params) for dual, name in listed)
    seasons = seasons.rename(columns={"policy": "dual"}).loc[:, :"periods"]  # the paper's measures
    target = ROOT / "results" / "paper.csv"
    seasons.to_csv(target, index=False, float_format="%.8g", lineterminator="\n")
    print(f"{len(seasons):,} seasons, {seasons.periods.sum():,} periods")
