"""Figures in one theme. Each function returns a matplotlib figure and leaves pyplot alone."""

from nrm_extras.plots.fits import fit, held_out
from nrm_extras.plots.seasons import compare, fairness, frontier, regret, season
from nrm_extras.plots.theme import canvas, table

__all__ = [
    "canvas",
    "compare",
    "fairness",
    "fit",
    "frontier",
    "held_out",
    "regret",
    "season",
    "table",
]
