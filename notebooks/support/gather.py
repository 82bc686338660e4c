"""Gather the seasons that the four notebooks of the paper's figures played in results/paper.csv.

An instance that params.yaml lists, but that is in none of those figures, is played here.
"""

import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1]))  # the folder that holds `support`

import pandas as pd

from support.parameters import compute_section, own_parameters, paper_section
from support.publish import staged
from support.stages import ROOT, stage_of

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
    sys.path.insert(0, str(ROOT))
    import nrm
    from support.readings import algorithm

    policy = algorithm(params["paper"]["reading"], nrm.instances.load(name), dual)
    grid = {key: params["paper"][key] for key in ("lams", "horizons", "trials", "seed")}
    return nrm.sweep({dual: policy}, name, **grid, **params["compute"])


if __name__ == "__main__":
    paper = paper_section(own_parameters(stage_of("02-linear-demand")))
    params = {"paper": paper, "compute": compute_section()}
    with staged(stage_of("gather")) as output:
        listed = [(dual, name) for dual in NOTEBOOKS for name in paper[f"{dual}_instances"]]
        seasons = pd.concat(seasons_of(dual, name, params) for dual, name in listed)
        seasons = seasons.rename(columns={"policy": "dual"}).loc[:, :"periods"]  # the paper's own
        seasons.to_csv(output / "paper.csv", index=False, float_format="%.8g", lineterminator="\n")
    print(f"{len(seasons):,} seasons, {seasons.periods.sum():,} periods")
