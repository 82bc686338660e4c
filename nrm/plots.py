"""The public path of `nrm.extras.plots`, so that `from nrm.plots import regret` works."""

import sys

from nrm.extras import plots
from nrm.extras.plots import *  # noqa: F403

sys.modules[__name__] = plots
