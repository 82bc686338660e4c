"""A sweep runs the code that its caller has, and stores seasons only under that code's key."""

import importlib
import os
import random
import shutil
import signal
import subprocess
import sys
import textwrap
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import nrm
import nrm_extras
from nrm_extras.sweeps.fingerprint import Fingerprinter
from nrm_extras.sweeps.libraries import is_library

# Stock is ample and demand is 10 - p without noise, so a period at price p earns p (10 - p).
INSTANCE = (
    nrm.Problem([[1.0]], [1000], 5, nrm.PriceRange([0], [10])),
    nrm.LinearDemand([10], [[-1]], nrm.GaussianNoise(0)),
)
LOOPBACK = dict(host="127.0.0.1", dashboard_address=None)
LOOPBACK["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
POLICY = """
import os, nrm
{definitions}
class Mine(nrm.Policy):
    def decide(self):
        with open({log!r}, "a") as log:
            print(os.getpid(), file=log)
        {before}
        return [{price}]
"""


def fingerprint(thing):
    return Fingerprinter().fingerprint(thing)


def earning(price):
    return pytest.approx(price * (10 - price))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Of the user's modules. One for all tests, so that workers are reused as in a session."""
    folder = tmp_path_factory.mktemp("modules")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(sys, "dont_write_bytecode", True)  # which cannot tell quick edits apart
        patch.setenv("PYTHONDONTWRITEBYTECODE", "1")
        yield folder


@pytest.fixture(scope="module")
def cluster(folder):
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster:
        yield cluster


@pytest.fixture(params=["local", "dask"])
def workers(request):
    if request.param == "local":
        return {"n_jobs": 2}
    return {"scheduler": request.getfixturevalue("cluster").scheduler_address}


class Session:
    """A user who edits mine.py and helper.py, and sweeps with a checkpoint."""

    def __init__(self, folder, scratch):
        self.folder = folder
        self.log = scratch / "log"
        self.checkpoint = scratch / "seasons.jsonl"

    def write(self, price, definitions="", before="", helper=""):
        text = POLICY.format(price=price, definitions=definitions, before=before, log=str(self.log))
        (self.folder / "mine.py").write_text(text)
        (self.folder / "helper.py").write_text(helper)
        importlib.invalidate_caches()

    def reload(self):
        for name in ("helper", "mine"):
            importlib.reload(importlib.import_module(name))

    def sweep(self, **options):
        """Each season's reward a period. `players` holds the process of each season played."""
        self.log.write_text("")
        policy = sys.modules["mine"].Mine
        seasons = nrm.sweep(policy, INSTANCE, trials=2, checkpoint=self.checkpoint, **options)
        self.players = list(map(int, self.log.read_text().split()))[::5]
        (reward,) = set(seasons.average_reward)
        return reward

    def played_in_workers(self):
        """A sweep on a cluster plays one of its two seasons here as well."""
        return len(self.players) - self.players.count(os.getpid()) >= 2

    def only_checked(self):
        return len(self.players) == 1


@pytest.fixture
def session(folder, tmp_path):
    yield Session(folder, tmp_path)
    for name in ("helper", "mine"):
        sys.modules.pop(name, None)


CACHED = "import functools\n@functools.cache\ndef price():\n    return {0}"
WAYS_TO_HOLD_A_PRICE = {
    "in the method": lambda p: dict(price=p),
    "in a global": lambda p: dict(price="PRICE", definitions=f"PRICE = {p}"),
    "in a cached function of another module": lambda p: dict(
        price="helper.price()", definitions="import helper", helper=CACHED.format(p)
    ),
    "in a module imported as it runs": lambda p: dict(
        price="PRICE", before="from helper import PRICE", helper=f"PRICE = {p}"
    ),
}


@pytest.mark.parametrize("way", WAYS_TO_HOLD_A_PRICE)
def test_workers_play_an_edit_once_it_is_reloaded(session, workers, way):
    for price in (2, 3):
        session.write(**WAYS_TO_HOLD_A_PRICE[way](price))
        session.reload()
        must_restart = "scheduler" in workers and "as it runs" in way and price == 3
        with pytest.warns(match="restart the workers") if must_restart else nullcontext():
            assert session.sweep(**workers) == earning(price)
        assert must_restart or session.played_in_workers()
    assert session.sweep(n_jobs=1) == earning(3)
    assert session.only_checked()


def test_workers_play_the_callers_code_and_not_the_files(session, workers):
    session.write("PRICE", "PRICE = 2")
    session.reload()
    session.write("PRICE", "PRICE = 3")
    assert session.sweep(**workers) == earning(2)
    sys.modules["mine"].PRICE = 4
    assert session.sweep(**workers) == earning(4)
    assert session.played_in_workers()


def test_code_that_no_worker_can_get_is_played_here(session):
    session.write("PRICE + LOCK.locked()", "import threading; LOCK = threading.Lock(); PRICE = 2")
    session.reload()
    sys.modules["mine"].PRICE = 4
    with pytest.warns(UserWarning, match="cannot use local workers, as the code that they import"):
        assert session.sweep(n_jobs=2) == earning(4)
    session.sweep(n_jobs=1)
    assert session.only_checked()
    with sys.modules["mine"].LOCK:  # the fingerprint cannot see into a lock
        assert session.sweep(n_jobs=1) == earning(5)


def test_a_comment_or_a_docstring_replays_nothing(session):
    text = 'def price():\n    """{0}"""\n    # {0}{1}\n    return 2'
    for words, lines in (("One.", ""), ("Another.", "\n\n")):
        session.write("price()", text.format(words, lines))
        session.reload()
        assert session.sweep(n_jobs=1) == earning(2)
    assert session.only_checked()


def test_data_of_other_libraries_reaches_workers_and_is_reused(session):
    definitions = (
        "import dataclasses, enum, logging, re, numpy as np, pandas as pd\n"
        "TABLE = pd.DataFrame({'price': [1.0, 2.0], 'name': ['a', 'b']}).set_index('name')\n"
        "Kind = enum.Enum('Kind', 'low high')\n"
        "Box = dataclasses.make_dataclass('Box', ['size'], namespace={'__module__': __name__})\n"
        "OTHERS = np.random.default_rng(0), logging.getLogger('a'), re.compile('a'), {Kind.low}\n"
    )
    session.write("np.sum(Box(TABLE.price['b']).size) + 0 * len(OTHERS)", definitions)
    session.reload()
    assert session.sweep(n_jobs=2) == earning(2)
    assert session.played_in_workers()
    session.sweep(n_jobs=2)
    assert session.only_checked()


def test_when_workers_cannot_start_the_sweep_is_played_here(tmp_path, monkeypatch):
    (tmp_path / "threadpoolctl.py").write_text("raise ImportError")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(UserWarning, match="could not be started"):
        seasons = nrm.sweep(Steady, INSTANCE, trials=1, n_jobs=2)
    assert seasons.average_reward.tolist() == [earning(2)]


def test_a_season_that_kills_its_worker_fails_alone(folder):
    def doomed(problem):
        if problem.horizon == 30:
            os._exit(7)
        return nrm.PrimalDualUCB(problem)

    grid = dict(instances="classic-1", horizons=range(27, 35), trials=1)
    with pytest.raises(nrm.SweepError, match="a worker process died") as caught:
        nrm.sweep({"PrimalDualUCB": doomed}, **grid, n_jobs=2)
    others = nrm.sweep(nrm.PrimalDualUCB, **grid, n_jobs=1).query("horizon != 30")
    pd.testing.assert_frame_equal(caught.value.finished, others.reset_index(drop=True))
    assert caught.value.failures.horizon.tolist() == [30]


@pytest.fixture
def ctrl_c_works():
    """A shell starts a background job with SIGINT ignored, and Python then leaves it so."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.1)
    raise TimeoutError


@pytest.mark.skipif(os.name == "nt", reason="on Windows, sending SIGINT would end pytest itself")
@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_an_interrupt_stops_the_workers_and_keeps_what_finished(folder, tmp_path, ctrl_c_works):
    caller, busy, checkpoint = os.getpid(), tmp_path / "busy", tmp_path / "c"

    def slow(problem):
        """The second of these presses Ctrl-C, once the quick seasons have been stored."""
        with open(busy, "ab", buffering=0) as file:
            file.write(b"%10d" % os.getpid())
            if file.tell() == 20:
                wait_until(lambda: len(checkpoint.read_text().splitlines()) == 1 + 2)
                os.kill(caller, signal.SIGINT)
        time.sleep(120)

    sweep = partial(nrm.sweep, instances=INSTANCE, trials=2, n_jobs=2)
    with pytest.raises(KeyboardInterrupt) as caught:
        sweep({"quick": Steady} | {f"slow {k}": slow for k in range(9)}, checkpoint=checkpoint)
    assert [has_ended(int(pid)) for pid in busy.read_text().split()] == [True, True]
    assert caught.value.finished.policy.tolist() == ["quick"] * 2


class Steady(nrm.Policy):
    def decide(self):
        return [2]


def test_a_class_defined_in_a_function_is_played_on_the_workers(folder, workers, tmp_path):
    class Base(Steady):
        markup = 1

    class Local(Base):
        markup = 1  # what repeats a base class is not sent to a worker

        def decide(self):
            (tmp_path / str(os.getpid())).touch()
            return [super().decide()[0] + self.markup]

    seasons = nrm.sweep(Local, INSTANCE, trials=2, **workers)
    assert set(os.listdir(tmp_path)) - {str(os.getpid())}
    assert seasons.average_reward.tolist() == [earning(3)] * 2


class Doubt(UserWarning):
    def __init__(self, product, period):
        super().__init__(f"{product} in period {period}")


class Doubting(Steady):
    def decide(self):
        if self.period == 1:
            warnings.warn(Doubt("tea", self.period), stacklevel=1)
        return super().decide()


def test_warnings_on_workers_meet_the_callers_filters(folder, workers):
    def shown(action, **options):
        with warnings.catch_warnings(record=True, action="error") as caught:
            warnings.filterwarnings(action, category=Doubt, module=__name__)
            warnings.simplefilter("ignore", ResourceWarning)
            nrm.sweep(Doubting, INSTANCE, trials=3, **options)
        return [(each.category, str(each.message), each.filename, each.lineno) for each in caught]

    assert shown("always", **workers) == shown("always", n_jobs=1)
    assert len(shown("always", **workers)) == 3
    assert len(shown("default", **workers)) == 1
    assert shown("ignore", **workers) == []
    for options in workers, {"n_jobs": 1}:
        with pytest.raises(nrm.SweepError, match=r"(?s)3 seasons failed.*tea in period 1"):
            shown("error", **options)


def test_a_warning_that_cannot_be_pickled_comes_back_as_its_text(folder):
    def make(problem):
        warning = RuntimeWarning("it holds a lock")
        warning.lock = threading.Lock()
        warnings.warn(warning, stacklevel=1)
        return Steady(problem)

    with pytest.warns(UserWarning, match="it holds a lock"):
        assert len(nrm.sweep(make, INSTANCE, trials=1, n_jobs=2)) == 1


def test_global_random_numbers_follow_the_seed_and_are_put_back(folder, workers):
    weight = "scheduler" not in workers  # Dask's own threads draw from `random` at any moment

    class Drawing(nrm.Policy):
        def decide(self):
            return [2 + np.random.normal(0, 0.1) + weight * random.random()]  # noqa: NPY002

    def states():
        return repr(np.random.get_state()[1:]), random.getstate()  # noqa: NPY002

    before = states()
    here = nrm.sweep(Drawing, INSTANCE, trials=4, n_jobs=1)
    assert here.average_reward.nunique() == 4 and states() == before
    with ThreadPoolExecutor(2) as threads:
        sweeps = [threads.submit(nrm.sweep, Drawing, INSTANCE, trials=4, n_jobs=1) for _ in "ab"]
    assert all(sweep.result().equals(here) for sweep in sweeps) and states() == before
    pd.testing.assert_frame_equal(nrm.sweep(Drawing, INSTANCE, trials=4, **workers), here)


def test_a_cluster_with_another_environment_brings_a_warning(cluster, tmp_path, monkeypatch):
    class Configured(nrm.Policy):
        def decide(self):
            return [float(os.environ.get("NRM_TEST_PRICE", 2))]

    sweep = partial(nrm.sweep, Configured, INSTANCE, trials=3, checkpoint=tmp_path / "c")
    monkeypatch.setenv("NRM_TEST_PRICE", "3")
    for _ in ("played", "read from the checkpoint"):
        with pytest.warns(UserWarning, match="came out differently on the Dask cluster"):
            sweep(scheduler=cluster.scheduler_address)
    assert sweep(n_jobs=1).average_reward.tolist() == [earning(3)] * 3


def test_dask_workers_may_be_threads_of_this_process():
    class Local(Doubting):
        pass

    threads = dict(processes=False, n_workers=1, threads_per_worker=2, protocol="tcp")
    with Client(**threads, **LOOPBACK), pytest.warns(Doubt) as caught:
        seasons = nrm.sweep(Local, INSTANCE, trials=4)
    assert seasons.average_reward.tolist() == [earning(2)] * 4
    assert sum(each.category is Doubt for each in caught) == 4


NESTED = """
import multiprocessing, os, signal, warnings, nrm
from concurrent.futures import ProcessPoolExecutor

def rewards():
    return nrm.sweep(nrm.PrimalDualUCB, "classic-1", horizons=[20], trials=1, n_jobs=2).profit[0]

warnings.filterwarnings("error", "this sweep cannot use")
first = rewards()
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    assert pool.submit(rewards).result() == first
assert rewards() == first
print(*(child.pid for child in multiprocessing.active_children()), flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_forked_child_can_sweep_and_no_worker_outlives_its_caller():
    caller = subprocess.Popen(
        [sys.executable, "-c", NESTED], stdout=subprocess.PIPE, start_new_session=True
    )
    try:
        (worker,) = caller.communicate(timeout=240)[0].split()  # less than a worker's idle time
        wait_until(lambda: has_ended(int(worker)))
    finally:
        with suppress(ProcessLookupError):
            os.killpg(caller.pid, signal.SIGKILL)
    assert caller.returncode == -signal.SIGKILL


def test_a_dask_cluster_gives_the_serial_results_even_if_a_worker_dies(cluster, tmp_path):
    def doomed(problem):
        if problem.horizon == 30 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return nrm.PrimalDualUCB(problem)

    grid = dict(instances=["classic-1", "linear-1"], horizons=[30, 200], trials=3)
    serial = nrm.sweep(nrm.PrimalDualUCB, **grid, n_jobs=1)
    result = nrm.sweep({"PrimalDualUCB": doomed}, **grid, scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(result, serial, check_exact=True)
    assert (tmp_path / "died").exists()
    with Client(cluster):
        before = cluster.scheduler.n_tasks
        pd.testing.assert_frame_equal(nrm.sweep(nrm.PrimalDualUCB, **grid), serial)
        assert cluster.scheduler.n_tasks == before + 12 + 1  # the seasons, and their parcel


EDITS_TO_NRM = """
import os, pathlib, warnings
from distributed import Client, LocalCluster
from IPython.core.interactiveshell import InteractiveShell
import nrm
from nrm_extras import trial

def edit(old, new):
    file = pathlib.Path("nrm_extras/trial_price.py")
    file.write_text(file.read_text().replace(old, new))
    os.utime(file, (file.stat().st_mtime + 5,) * 2)

def sweep(checkpoint=None, **options):
    problem = nrm.Problem([[1.0]], [1000], 5, nrm.PriceRange([0], [10]))
    instance = problem, nrm.LinearDemand([10], [[-1]], nrm.GaussianNoise(0))
    seasons = nrm.sweep(trial.Trial, instance, trials=1, checkpoint=checkpoint, **options)
    return seasons.average_reward.tolist()

if __name__ == "__main__":
    warnings.filterwarnings("error", "this sweep cannot use")
    shell = InteractiveShell.instance()
    shell.run_cell("%load_ext autoreload\\n%autoreload 2")
    dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=dashboard
    ) as cluster:
        for price in (2, 3):
            edit("2.0", f"{price}.0")
            shell.run_cell("pass")
            with Client(cluster) as client:
                client.restart()
            for options in ({"scheduler": cluster.scheduler_address}, {"n_jobs": 2}, {"n_jobs": 1}):
                assert sweep(**options) == [price * (10 - price)], (price, options)
            assert sweep("checkpoint", n_jobs=1) == [price * (10 - price)]
"""


EDIT_BEHIND_A_METHOD = """
import nrm

class Reporting(nrm.Policy):
    def decide(self):
        return [self.remaining.prices.high[0] / 5]

problem = nrm.Problem([[1.0]], [1000], 5, nrm.PriceRange([0], [10]))
instance = problem, nrm.LinearDemand([10], [[-1]], nrm.GaussianNoise(0))
for _ in ("before", "after"):
    print(*nrm.sweep(Reporting, instance, trials=2, n_jobs=2, checkpoint="c").average_reward)
    with open("nrm_extras/live/revise.py", "a") as file:
        file.write("from nrm import PriceList\\n")
        file.write("remaining_problem = lambda p: p.problem.replace(prices=PriceList([[15]]))\\n")
"""


def test_an_edit_behind_a_method_of_nrm_reaches_the_checkpoint_and_the_idle_workers(tmp_path):
    shutil.copytree(Path(nrm_extras.__file__).parent, tmp_path / "nrm_extras")
    command = [sys.executable, "-c", EDIT_BEHIND_A_METHOD]
    rewards = subprocess.check_output(command, cwd=tmp_path, timeout=300).split()
    assert list(map(float, rewards)) == [earning(2)] * 2 + [earning(3)] * 2


def test_an_edit_to_a_kernel_of_nrm_is_played_everywhere_after_autoreload(tmp_path):
    """The edited kernel is inlined in another, in a module that is not itself reloaded."""
    copy = shutil.copytree(Path(nrm_extras.__file__).parent, tmp_path / "nrm_extras")
    header = "from nrm._support.compiled import kernel\n"
    (copy / "trial_price.py").write_text(f"{header}@kernel\ndef price():\n    return 2.0\n")
    trial = """
        from nrm_extras.trial_price import price
        from nrm.policy import Policy
        @kernel
        def posted():
            return price()
        class Trial(Policy):
            def decide(self):
                return [posted()]
        """
    (copy / "trial.py").write_text(header + textwrap.dedent(trial))
    (tmp_path / "edits.py").write_text(EDITS_TO_NRM)
    settings = os.environ | {"IPYTHONDIR": str(tmp_path / "ipython")}
    subprocess.run(
        [sys.executable, "edits.py"], cwd=tmp_path, env=settings, check=True, timeout=600
    )


@pytest.mark.parametrize(
    "place",
    [
        ".venv/lib/python3.11/site-packages",
        ".local/lib/python3.11/site-packages",  # pip install --user
        "miniconda3/envs/nrm/Lib/site-packages",
        "usr/lib/python3/dist-packages",
        "any/target",
        None,
    ],
)
def test_a_library_is_known_by_its_name_wherever_it_is(place, tmp_path, monkeypatch):
    folder = tmp_path / (place or "project")
    listed = "shelf.py" if place == "any/target" else "other.py"  # not all installers keep a list
    (folder / "other-1.0.dist-info").mkdir(parents=True)
    (folder / "other-1.0.dist-info/RECORD").write_text(f"{listed},,\n")
    (folder / "shelf.py").write_text("state = 0\ndef read(): return state\n")
    monkeypatch.syspath_prepend(folder)
    shelf = importlib.import_module("shelf")
    try:
        before = fingerprint(shelf.read)
        shelf.state = 1
        assert (fingerprint(shelf.read) == before) == bool(place)
        assert is_library("shelf") == bool(place)
    finally:
        del sys.modules["shelf"]


def test_a_fingerprint_tells_apart_what_plays_differently():
    def scaled(factor):
        return lambda x: factor * x

    def renamed(factor):
        return type("Mine", (nrm.Policy,), {"factor": factor})

    pairs = [
        (scaled(1), scaled(2)),
        (partial(max, scaled(1), scaled(2)), partial(max, scaled(2), scaled(1))),
        (renamed(1), renamed(2)),
        (partial(max, renamed(1), renamed(2)), partial(max, renamed(2), renamed(1))),
        (lambda x: round(x, ndigits=1), lambda x: round(x, number=1)),
        (lambda: 1, lambda: 1.0),
        (np.vectorize(scaled(1)), np.vectorize(scaled(2))),
        (np.ma.array([1, 2], mask=[0, 1]), np.ma.array([1, 2], mask=[1, 0])),
        (np.zeros((2, 3)), np.zeros((3, 2))),
    ]
    for first, second in pairs:
        assert fingerprint(first) != fingerprint(second)
        assert fingerprint(first) == fingerprint(first)


def test_a_lazy_name_of_nrm_is_part_of_the_fingerprint(monkeypatch):
    def make(problem):
        return nrm.Resolving(problem)

    before = fingerprint(make)
    monkeypatch.setattr(nrm.Resolving, "decide", lambda self: None)
    assert fingerprint(make) != before


def test_a_subclass_of_algorithm_1_is_known_by_its_own_steps_and_by_those_it_inherits(monkeypatch):
    def with_bonus(factor):
        class Mine(nrm.PrimalDualUCB):
            def confidence_radius(self, mu):
                return factor * super().confidence_radius(mu)

        return Mine

    first = fingerprint(with_bonus(2))
    assert first == fingerprint(with_bonus(2)) != fingerprint(with_bonus(3))
    monkeypatch.setattr(nrm.PrimalDualUCB, "dual_step", lambda self, mu, g: mu)
    assert fingerprint(with_bonus(2)) != first


def test_a_sweep_of_algorithm_1_imports_no_other_extras(tmp_path):
    code = """
import sys, nrm
class Mine(nrm.PrimalDualUCB):
    pass
policies = {"subclass": Mine, "function": lambda problem: nrm.PrimalDualUCB(problem)}
nrm.sweep(policies, "classic-1", horizons=[5], trials=1, n_jobs=1, checkpoint="c")
print(*{name.split(".")[1] for name in sys.modules if name.startswith("nrm_extras.")})
"""
    command = [sys.executable, "-c", code]
    imported = subprocess.check_output(command, cwd=tmp_path, timeout=300).split()
    assert set(imported) == {b"sweeps"}
