"""Under nbval, simulation notebooks run a tiny grid and no notebook writes a file."""

import os

os.environ["NRM_SMOKE"] = "1"
os.environ.pop("NRM_OUTPUT", None)
os.environ.pop("NRM_SWEEP", None)
