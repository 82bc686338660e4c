"""Start-up, and the compile cache."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

import nrm

# `sell_periods` calls `serve` in another file, so only a cache keyed on both sees an edit.
SELL = """
import nrm, numpy as np
from nrm.model.market import Market, sell_periods
problem = nrm.Problem([[1]], [9], 1, nrm.PriceRange(1, 2))
market = Market(problem, nrm.LinearDemand([3], [[0]]), np.random.default_rng())
buyers = market.buyers(1)._replace(draws=np.ones((1, 1)))
sell_periods(buyers, market.stock, np.ones((1, 1)), sales := np.full((1, 1), 3.0))
print(sales[0, 0], sum(sell_periods.stats.cache_hits.values()))
"""


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(
        Path(nrm.__file__).parent, tmp_path / "nrm", ignore=shutil.ignore_patterns("__pycache__")
    )
    return tmp_path


def python(code, folder, **settings):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | settings
    command = [sys.executable, "-B", "-c", code]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).split()


def test_an_edit_to_a_called_function_recompiles_and_a_comment_does_not(copy):
    assert [python(SELL, copy), python(SELL, copy)] == [["4.0", "0"], ["4.0", "1"]]
    stock = copy / "nrm" / "model" / "stock.py"
    stock.write_bytes(b"# A comment moves every line.\n" + stock.read_bytes())
    assert python(SELL, copy) == ["4.0", "1"]
    stock.write_bytes(stock.read_bytes().replace(b"share = 1.0", b"share = 0.5"))
    assert python(SELL, copy) == ["2.0", "0"]


@pytest.mark.skipif(sys.platform == "win32", reason="processes do not take turns there")
def test_processes_that_start_together_compile_once(copy):
    with ThreadPoolExecutor() as threads:
        printed = threads.map(python, [SELL] * 2, [copy] * 2)
    assert sorted(printed) == [["4.0", "0"], ["4.0", "1"]]
    assert not list(copy.rglob("*.lock"))


def test_it_says_when_it_is_compiling(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = partial(subprocess.run, env=environment, capture_output=True, text=True, check=True)
    cold, warm = (run([sys.executable, "-c", SELL]).stderr for _ in range(2))
    assert cold.count("compiling") == 1 and warm == ""


def test_it_works_with_nowhere_to_write(copy):
    (blocked := copy / "cache").touch()  # a file in the way stops even root
    assert blocked.is_file() and python(SELL, copy) == ["4.0", "0"]


def test_a_season_imports_no_solver_and_no_plotting(tmp_path):
    code = "import nrm, sys; p, d = nrm.instances.load('linear-1', horizon=9)\n"
    code += "nrm.simulate(nrm.PrimalDualUCB(p), d); print(*sys.modules)"
    assert not {"cvxpy", "matplotlib", "seaborn", "pandas"} & set(
        python(code, tmp_path, NUMBA_CACHE_DIR="")
    )


def test_nrm_plays_a_season_and_gives_its_regret_without_the_extras(copy):
    code = """
import sys
sys.path[:] = [path for path in sys.path if path != ROOT]  # an editable install would be found
import importlib.util, nrm
assert importlib.util.find_spec("nrm_extras") is None
class Mine(nrm.PrimalDualUCB):
    pass
problem, demand = nrm.instances.load("classic-1", horizon=300)
for kind in nrm.PrimalDualUCB, Mine:
    print(nrm.simulate(kind(problem), demand).regret)
"""
    code = code.replace("ROOT", repr(str(Path(nrm.__file__).parents[1])))
    problem, demand = nrm.instances.load("classic-1", horizon=300)
    regret = nrm.simulate(nrm.PrimalDualUCB(problem), demand).regret
    assert list(map(float, python(code, copy, NUMBA_CACHE_DIR=""))) == pytest.approx([regret] * 2)
