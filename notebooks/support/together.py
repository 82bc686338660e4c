"""`python notebooks/support/together.py [STAGE ...]` is `dvc repro --force [STAGE ...]`."""

import os
import sys
from pathlib import Path

from dvc.cli import main

if __name__ == "__main__":
    os.chdir(Path(__file__).parents[2])
    # The stages call `python`, which must be this one even if its environment is not activated.
    os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), *os.get_exec_path()])
    sys.exit(main(["repro", "--force", *sys.argv[1:]]))
