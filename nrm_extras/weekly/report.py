"""What one run of the routine has to show."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock

from nrm._support.display import as_html
from nrm.policy import Policy
from nrm_extras.files.periods import spelled
from nrm_extras.files.table import write_table
from nrm_extras.histories.alignment import reindex
from nrm_extras.live.ledger import Observation, Revision
from nrm_extras.weekly.edits import traffic_from


@dataclass
class Update:
    """A season that is up to date. `update_season` explains the attributes."""

    policy: Policy
    booked: list[Any]
    prices: pd.DataFrame
    notes: list[str]
    season_file: Path
    prices_file: Path | None
    as_loaded: bytes | None  # what `season_file` held when the run began

    @cached_property
    def left(self) -> pd.DataFrame:
        """The stock after each period so far, with deliveries counted from the start."""
        policy, ledger = self.policy, self.policy.season_ledger
        resources = policy.problem.resources
        in_force = (ledger.origin or policy).problem
        used = [np.zeros((1, len(resources)))]
        for entry in ledger.entries:
            if isinstance(entry, Revision):
                in_force = entry.problem
            elif isinstance(entry, Observation):
                use = entry.sales @ in_force.consumption.T
                used.append(reindex(use, in_force.resources, resources, 0.0))
        so_far = np.vstack(used).cumsum(axis=0)
        periods = pd.RangeIndex(policy.period + 1 - len(so_far), policy.period + 1, name="period")
        return pd.DataFrame(policy.inventory + (so_far[-1] - so_far), periods, resources)

    @cached_property
    def plan(self) -> pd.DataFrame:
        """The stock after each period of the season, if all of it goes in step with traffic."""
        problem = self.policy.problem
        traffic = traffic_from(problem, 0)
        to_come = 1 - np.append(0, np.cumsum(traffic)) / traffic.sum()
        table = pd.DataFrame(np.outer(to_come, problem.inventory), columns=problem.resources)
        return table.clip(lower=0).rename_axis("period")

    @property
    def stock(self) -> pd.DataFrame:
        """Each resource against the plan, as of the last booked period."""
        policy = self.policy
        left, planned = policy.inventory, self.plan.iloc[policy.period].to_numpy()
        columns = {
            "season's stock": policy.problem.inventory,
            "used": policy.problem.inventory - left,
            "left": left,
            "planned": planned,
            "above plan": left - planned,
        }
        return pd.DataFrame(columns, pd.Index(policy.problem.resources, name="resource"))

    def save(self) -> None:
        """Write the prices, and then the season: if either fails, the old season stands.

        If another run has saved the season since this one loaded it, nothing is written.
        """
        target = self.season_file.resolve()
        with FileLock(target.with_name(f".{target.name}.lock")):
            if contents(target) != self.as_loaded:
                cause = f"{self.season_file} has changed since this run loaded it"
                raise RuntimeError(f"{cause}, so nothing is written; run the update again")
            if self.prices_file is not None:
                write_table(self.prices, self.prices_file)
            self.policy.save(target)
            self.as_loaded = contents(target)

    def __repr__(self) -> str:
        names = list(map(spelled, self.booked))
        span = f"{len(names)} periods, {names[0]} to {names[-1]}" if len(names) > 1 else None
        booked = span or (f"period {names[0]}" if names else "no new period")
        done = f"{self.policy.period} of {self.policy.problem.horizon} periods are done"
        return f"Booked {booked}; {done}."

    def _repr_html_(self) -> str:
        return as_html(self, self.stock, self.prices) + "".join(map(as_html, self.notes))


def contents(path: Path) -> bytes | None:
    return path.read_bytes() if path.exists() else None


def price_table(policy: Policy, notes: list[str]) -> pd.DataFrame:
    """Next period's prices, with none for a product that is not to be sold."""
    products = pd.Index(policy.problem.products, name="product")
    prices = np.full(len(products), np.nan)
    if policy.finished:
        reason = "the stock has run out" if policy.periods_left else "its last period is booked"
        notes.append(f"the season is over, since {reason}; there are no prices")
    else:
        proposed = policy.propose()
        on_sale = policy.saved_state()["on_sale"] & np.isfinite(proposed)
        prices[on_sale] = proposed[on_sale]
        if not on_sale.all():
            notes.append(f"no price for {list(products[~on_sale])}: not on sale next period")
    return pd.DataFrame({"price": prices}, products)
