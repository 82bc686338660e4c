"""Write the headline results of results/paper.csv, for `dvc metrics show` and `dvc exp show`.

docs/pipeline.md defines each of them.
"""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # the folder that holds `support`

import numpy as np
import pandas as pd

from support.publish import staged
from support.stages import ROOT, stage_of


def headline(seasons: pd.DataFrame) -> dict[str, float]:
    """The metrics of a grid of seasons, without those that the grid is too small to give."""
    eg = seasons[seasons.dual == "eg"]
    longest = seasons[seasons.horizon == seasons.horizon.max()]
    longest_eg = longest[longest.dual == "eg"]
    regret = longest.groupby(["instance", "lam", "dual"]).relative_regret.mean().unstack()
    regret = regret.reindex(columns=["eg", "pgd"])
    # Seasons of one trial share their noise across λ, so only whole trials are independent.
    trials = longest_eg.groupby("trial").relative_regret.mean()
    metrics = {
        "regret_pct": 100 * trials.mean(),
        "regret_se_pct": 100 * trials.sem(),
        "worst_regret_pct": 100 * regret.eg.max(),
        "regret_slope": regret_slope(eg),
        "fairness_change_pct": 100 * change_with_lam(longest_eg, "fairness"),
        "reward_change_pct": 100 * change_with_lam(longest_eg, "average_reward"),
        "pgd_minus_eg_pct": 100 * (regret.pgd - regret.eg).mean(),
    }
    return {name: round(float(value), 3) for name, value in metrics.items() if np.isfinite(value)}


def regret_slope(seasons: pd.DataFrame) -> float:
    """The slope of log mean regret against log T, averaged over instances and λ.

    It is taken over T >= 1,000 if the grid has two such horizons, as in the notebooks.
    """
    regret = seasons.groupby(["horizon", "instance", "lam"]).regret.mean().unstack([1, 2])
    if (regret.index >= 1000).sum() > 1:
        regret = regret[regret.index >= 1000]
    if len(regret) < 2 or (regret <= 0).any(axis=None):
        return np.nan
    return np.polyfit(np.log(regret.index), np.log(regret), 1)[0].mean()


def change_with_lam(seasons: pd.DataFrame, column: str) -> float:
    """A column's relative change from the smallest λ to the largest, averaged over instances."""
    means = seasons.groupby(["lam", "instance"])[column].mean().unstack()
    return (means.iloc[-1] / means.iloc[0] - 1).mean() if len(means) > 1 else np.nan


if __name__ == "__main__":
    with staged(stage_of("metrics")) as output:
        text = json.dumps(headline(pd.read_csv(ROOT / "results" / "paper.csv")), indent=2)
        (output / "metrics.json").write_text(text + "\n", encoding="utf-8", newline="\n")
    print(text)
