import operator
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import heprefprior as hrp
from heprefprior import HepRefPriorError, InputError, _parallel
from heprefprior._checks import probability
from heprefprior._parallel import Runner
from tests.readers.analysis.made import assert_same

TRIPLE = partial(operator.mul, 3)
REFUSE = partial(probability, what="cl")


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as running:
        yield running


@pytest.fixture(params=["here", "workers", "executor", "scheduler", "client"])
def options(request):
    if request.param == "executor":
        with ThreadPoolExecutor(2) as pool:
            yield {"executor": pool}
    elif request.param == "scheduler":
        yield {"scheduler": request.getfixturevalue("cluster").scheduler_address}
    elif request.param == "client":
        with request.getfixturevalue("cluster").get_client() as client:
            yield {"executor": client}
    else:
        yield {"workers": 2} if request.param == "workers" else {}


def test_every_way_of_running_gives_the_results_and_the_errors_of_the_tasks(options):
    with Runner(**options) as runner:
        assert runner.map(TRIPLE, [], title="") == []
        assert runner.map(TRIPLE, [5, 5, *range(9)], title="") == [15, 15, *range(0, 27, 3)]
        with pytest.raises(InputError, match="cl must be a number between 0 and 1; got 7"):
            runner.map(REFUSE, [0.5, 7, 0.5], title="")


def test_every_way_of_running_fills_the_same_templates_and_names_a_bad_file(
    options, project, tmp_path
):
    example = project / "examples" / "ntuple.yaml"
    assert_same(hrp.load(example, **options), hrp.load(example), rtol=0)
    whole = project / "data" / "ntuples" / "ttbar.root"
    (tmp_path / "cut.root").write_bytes(whole.read_bytes()[:5000])
    files = {"files": [whole, tmp_path / "cut.root"]}
    with pytest.raises(InputError, match=r"cut\.root is truncated"):
        hrp.read_ntuples(signal=files, tree="Events", blind=True, **options)


def test_filling_shows_its_progress_on_a_terminal(project, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    for progress in (True, False):
        hrp.load(project / "examples" / "ntuple.yaml", progress=progress)
        assert ("Filling" in capsys.readouterr().err) is progress


def test_results_come_as_they_finish():
    first_seen = threading.Event()
    with ThreadPoolExecutor(2) as pool, Runner(executor=pool) as runner:
        results = runner.run(lambda slow: slow and first_seen.wait(20), [True, False], title="")
        assert next(results) == (1, False)
        first_seen.set()
        assert list(results) == [(0, True)]


def test_only_a_bounded_number_of_tasks_is_in_flight_and_leaving_submits_no_more(monkeypatch):
    monkeypatch.setattr(_parallel, "MAX_IN_FLIGHT", 3)
    started = []
    with ThreadPoolExecutor(1) as pool:
        with Runner(executor=pool) as runner:
            next(runner.run(started.append, range(100), title=""))
        assert pool.submit(TRIPLE, 1).result() == 3  # the user's executor stays open
    assert 1 <= len(started) <= 3


def test_blas_has_one_thread_in_a_task_and_its_own_number_afterwards():
    def threads(_=None):
        return {library["num_threads"] for library in threadpool_info()}

    pytest.importorskip("numpy")
    with threadpool_limits(2):
        before = threads()
        with Runner() as runner:
            assert runner.map(threads, [0], title="") == [{1}]
        assert threads() == before


def test_a_worker_that_dies_is_an_error():
    with pytest.raises(HepRefPriorError, match="a worker died"), Runner(workers=2) as runner:
        runner.map(os._exit, [1, 1], title="")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers must be a whole number from 1"),
        ({"workers": 2, "scheduler": "unused"}, "only one of workers and scheduler"),
        ({"executor": 4}, "executor must be"),
        ({"scheduler": ""}, "scheduler must be an address"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Runner(**options)


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_parallel, "CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(InputError, match=address), Runner(scheduler=address) as runner:
            runner.map(TRIPLE, [1], title="")


SCRIPT_WITHOUT_MAIN_GUARD = """
import os, time
from heprefprior._parallel import Runner

def task(_):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(100)

try:
    with Runner(workers=2) as runner:
        runner.map(task, range(8), title="")
except KeyboardInterrupt:
    raise SystemExit(130)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_workers_end_with_their_parent(how, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT_WITHOUT_MAIN_GUARD)
    with subprocess.Popen(
        [sys.executable, script],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
    ) as parent:
        workers = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
        if how == "kill":
            parent.kill()
        else:
            os.killpg(parent.pid, signal.SIGINT)  # as a terminal does
        _, errors = parent.communicate(timeout=30)  # until the workers too have let go of the pipes
    if how == "ctrl-c":
        assert (parent.returncode, errors) == (130, b"")
    time.sleep(0.1)
    assert all(not w.is_running() or w.status() == psutil.STATUS_ZOMBIE for w in workers)


def test_a_cluster_without_workers_says_so_and_a_lost_scheduler_is_named(monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(_parallel, "WATCH_SECONDS", 0.1)
    monkeypatch.setattr(_parallel, "CONNECT_SECONDS", 3)
    empty = distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=None, protocol="tcp"
    )
    address, said = empty.scheduler_address, []

    def close_once_it_is_said():
        for _ in range(400):
            said.append(capsys.readouterr().err)
            if "no workers" in said[-1]:
                break
            time.sleep(0.05)
        empty.close()

    closing = threading.Thread(target=close_once_it_is_said)
    closing.start()
    with (
        pytest.raises(HepRefPriorError, match=f"scheduler at {address} has stopped"),
        Runner(scheduler=address) as runner,
    ):
        runner.map(TRIPLE, [1], title="")
    closing.join()
    assert "".join(said).count(f"cluster at {address} has no workers") == 1
