"""Start-up, the compiler, and its cache."""

import importlib.util
import os
import pkgutil
import shutil
import subprocess
import sys
import traceback
from pathlib import Path

import numba
import numpy as np
import pytest

import nrm
import nrm_extras
from nrm._support.cache import _describe_code
from nrm._support.compiled import _kernels, kernel

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

KERNEL = (
    "from nrm._support.compiled import kernel\n{imports}\n@kernel\ndef {name}(x):\n    {body}\n"
)
CALL = "import outer; print(outer.total(2.0), sum(outer.total.stats.cache_hits.values()))"


def write_inner(folder, body):
    (folder / "inner.py").write_text(KERNEL.format(imports="", name="scaled", body=body))


@pytest.fixture
def folder(tmp_path):
    """`total` calls `scaled` in another file, so only a cache keyed on both sees an edit."""
    write_inner(tmp_path, "return 3 * x")
    outer = dict(imports="from inner import scaled", name="total", body="return scaled(x) + 1")
    (tmp_path / "outer.py").write_text(KERNEL.format(**outer))
    return tmp_path


def run(code, folder, **settings):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | settings
    result = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=folder,
        env={name: value for name, value in environment.items() if value is not None},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    return result


def printed(code, folder, **settings):
    return run(code, folder, **settings).stdout.split()


def test_an_edit_to_a_called_function_recompiles_and_a_comment_does_not(folder):
    cold = run(CALL, folder)
    assert cold.stdout.split() == ["7.0", "0"] and cold.stderr.count("compiling") == 1
    write_inner(folder, "# A comment moves the line.\n    return 3 * x")
    warm = run(CALL, folder)
    assert warm.stdout.split() == ["7.0", "1"] and warm.stderr == ""
    write_inner(folder, "return 5 * x")
    assert printed(CALL, folder) == ["11.0", "0"]


WAYS_TO_HOLD_A_FACTOR = {
    "default": "@kernel\ndef f(x, k={0}): return k * x",
    "small_array": "K = np.array([{0}])\n@kernel\ndef f(x): return K[0] * x",
    "long_array": "K = np.zeros(5000); K[2500] = {0}\n@kernel\ndef f(x): return K[2500] * x",
    "array_in_tuple": "K = (np.array([{0}]), 1)\n@kernel\ndef f(x): return K[0][0] * x",
    "module": "import settings\n@kernel\ndef f(x): return settings.K * x",
    "closure": "def of(k):\n @kernel\n def f(x): return k * x\n return f\nf = of({0})",
    "inner_function": "@kernel\ndef f(x):\n def g(y): return {0} * y\n return g(x)",
    "inner_global": "K = {0}\n@kernel\ndef f(x):\n def g(y): return K * y\n return g(x)",
    "overload": "@numba.extending.register_jitable\ndef g(x): return {0} * x\n"
    "@kernel\ndef f(x): return g(x)",
}


def test_any_edit_to_a_value_compiles_again_and_nothing_else_adds_a_file(tmp_path):
    header = "import numba, numpy as np\nfrom typing import NamedTuple\n"
    header += "from nrm._support.compiled import kernel\n"
    code = f"for name in {list(WAYS_TO_HOLD_A_FACTOR)}: print(__import__(name).total(1.0))"
    cached = len(WAYS_TO_HOLD_A_FACTOR) - 1  # an overload cannot be described
    for factor, versions in (1.000000001, 1), (1.000000002, 2), (1.000000002, 2):
        (tmp_path / "settings.py").write_text(f"K = {factor}")
        for name, text in WAYS_TO_HOLD_A_FACTOR.items():
            caller = "\n@kernel\ndef total(x): return f(x)"
            (tmp_path / f"{name}.py").write_text(header + text.format(factor) + caller)
        assert printed(code, tmp_path) == [str(factor)] * len(WAYS_TO_HOLD_A_FACTOR)
        assert len(list(tmp_path.glob("cache/*/*"))) == versions * cached


def test_every_kernel_of_nrm_can_be_cached():
    for module in pkgutil.walk_packages(nrm_extras.__path__, "nrm_extras."):
        if "@kernel" in Path(importlib.util.find_spec(module.name).origin).read_text("utf-8"):
            importlib.import_module(module.name)
    ours = [each for (module, _), each in _kernels.items() if module.startswith("nrm")]
    descriptions = [repr(list(_describe_code(each.py_func, set()))) for each in ours]
    assert len(ours) > 50 and not any(" at 0x" in text for text in descriptions)


def test_a_damaged_cache_is_compiled_again_and_mended(folder):
    run(CALL, folder)
    (file,) = (folder / "cache").glob("*/*")
    content = file.read_bytes()
    middle = len(content) // 2
    file.write_bytes(content[:middle] + bytes(64) + content[middle + 64 :])
    assert [printed(CALL, folder), printed(CALL, folder)] == [["7.0", "0"], ["7.0", "1"]]


def test_it_works_with_nowhere_to_write(folder):
    (folder / "cache").touch()  # a file in the way stops even root
    assert printed(CALL, folder) == ["7.0", "0"]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no user database to stand in for")
def test_without_a_home_no_folder_is_made(folder):
    unknown_user = "import pwd; pwd.getpwuid = {}.__getitem__; "
    nowhere = dict(HOME=None, XDG_CACHE_HOME=None, NUMBA_CACHE_DIR=None)
    assert printed(unknown_user + CALL, folder, **nowhere) == ["7.0", "0"]
    assert sorted(os.listdir(folder)) == ["inner.py", "outer.py"]


def test_a_reload_reaches_the_callers_of_a_kernel_even_after_a_mistake(folder):
    code = """
import importlib, pathlib, inner, outer
file = pathlib.Path("inner.py")
for old, new in ("3 *", "3 *"), ("3 *", "oops *"), ("oops *", "10 *"), ("d(x)", "d(x, y=0)"):
    file.write_text(file.read_text().replace(old, new))
    importlib.reload(inner)
    try:
        print(outer.total(2.0))
    except TypeError as error:
        print("oops" in str(error.__cause__))
"""
    assert printed(code, folder, NUMBA_FULL_TRACEBACKS="1") == ["7.0", "True", "21.0", "21.0"]


def test_numpy_in_a_kernel_gives_a_short_error_that_points_to_subclassing():
    @kernel
    def size(mu):
        return np.abs(mu).sum()

    @kernel
    def radius(mu):
        return 2 * size(mu)

    with pytest.raises(TypeError, match=r"radius.*subclass nrm\.PrimalDualUCB") as caught:
        radius(np.ones(3))
    assert "".join(traceback.format_exception(caught.value)).count("\n") < 20


def test_the_users_own_numba_code_is_left_alone():
    one = numba.njit(lambda: 1)
    one.part = numba.njit(lambda: 2)
    assert numba.njit(lambda: one())() == 1


def test_a_season_is_cached_and_imports_no_solver_and_no_plotting(tmp_path):
    problem, demand = nrm.instances.load("linear-1", horizon=9)
    nrm.simulate(nrm.PrimalDualUCB(problem), demand)
    code = "import nrm, sys; p, d = nrm.instances.load('linear-1', horizon=9)\n"
    code += "nrm.simulate(nrm.PrimalDualUCB(p), d); print(*sys.modules)"
    result = run(code, tmp_path, NUMBA_CACHE_DIR=os.environ.get("NUMBA_CACHE_DIR"))
    assert not {"cvxpy", "matplotlib", "seaborn", "pandas"} & set(result.stdout.split())
    assert result.stderr == ""


def test_nrm_plays_a_season_and_gives_its_regret_without_the_extras(tmp_path):
    shutil.copytree(Path(nrm.__file__).parent, tmp_path / "nrm")
    code = """
import os, sys
sys.path[:] = [path for path in sys.path if not os.path.isdir(os.path.join(path, "nrm_extras"))]
import importlib.util, nrm
assert importlib.util.find_spec("nrm_extras") is None
class Mine(nrm.PrimalDualUCB):
    pass
problem, demand = nrm.instances.load("classic-1", horizon=300)
other = problem.replace(traffic=[1] * 300, products=problem.products[::-1]).with_horizon(20)
assert other._repr_html_() and nrm.solve_fluid(problem, demand)._repr_html_()
Mine(problem).learn([[2, 2]], [[5, float("nan")]])
for kind in nrm.PrimalDualUCB, Mine:
    print(nrm.simulate(kind(problem), demand).regret)
"""
    problem, demand = nrm.instances.load("classic-1", horizon=300)
    regret = nrm.simulate(nrm.PrimalDualUCB(problem), demand).regret
    regrets = printed(code, tmp_path, NUMBA_CACHE_DIR=os.environ.get("NUMBA_CACHE_DIR"))
    assert list(map(float, regrets)) == pytest.approx([regret] * 2)
