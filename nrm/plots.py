"""Figures in one theme. The functions are written in `nrm_extras.plots`."""

from nrm_extras.plots import *  # noqa: F403
from nrm_extras.plots import __all__ as __all__
