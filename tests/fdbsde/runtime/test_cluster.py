import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import fdbsde
from fdbsde import InputError, SolverError
from fdbsde.cli import main
from fdbsde.runtime import bound, cluster, distribute, sources
from fdbsde.runtime.threads import checkpoint, parallel_map
from fdbsde.studies import batches
from mc.bounds import approximations
from mc.fits.network import family as network
from mc.regression.method import _BASES
from validation import devices
from validation.report import Report
from validation.verdicts import Row, Target

SLOW = pytest.mark.slow
RUNS = {
    "regression": ("funding-spread", {"tol": 0.2}),
    "stratified": ("funding-spread", {"steps": 4, "paths": 4096}),
    "linearised": ("margin-call-exogenous", {"tol": 0.02}),
    "bounds": ("american-put", {"steps": 4, "paths": 2048, "inner": 8, "training": 1024}),
    "nested": ("funding-spread", {"steps": 4, "paths": 64}),
}
WITHOUT_FDBSDE = "sys.modules['fdbsde'] = None"


@contextlib.contextmanager
def local(workers):
    """A client of a cluster on loopback. Its workers are in this process, so they have nothing more to compile."""
    keys = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    keys["scheduler_kwargs"] = {"dashboard": False}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **keys) as found,
        Client(found, set_as_default=False) as client,
    ):
        yield client


@contextlib.contextmanager
def dask(*arguments, first="pass", **keys):
    """Dask's command in a process of its own, after the statement `first`."""
    script = f"import sys; {first}; from dask.__main__ import main; main()"
    command = [sys.executable, "-c", script, *arguments, "--no-dashboard", "--host=127.0.0.1"]
    with subprocess.Popen([*command, "--dashboard-address=127.0.0.1:0"], stderr=subprocess.DEVNULL, **keys) as process:
        try:
            yield process
        finally:
            process.kill()


def worker(client, **keys):
    """With no nanny: whether one replaces a killed worker is a race within Dask."""
    return dask("worker", client.scheduler.address, "--no-nanny", "--nthreads=1", **keys)


@contextlib.contextmanager
def scheduler(folder, **keys):
    """Its process and a client."""
    file = str(folder / "scheduler.json")
    with dask("scheduler", "--port=0", "--scheduler-file", file, **keys) as process:
        client = Client(scheduler_file=file, set_as_default=False, timeout=5)
        try:
            yield process, client
        finally:
            process.kill()
            with contextlib.suppress(OSError):
                client.close()


@pytest.fixture(scope="module")
def client():
    with local(2) as found:
        yield found


def bits(solution):
    return solution.value, solution.error, solution.z.tolist()


def solved(method, scheduler=None):
    name, options = RUNS[method]
    return bits(fdbsde.solve(fdbsde.load(name), method, seed=1, scheduler=scheduler, **options))


def powers(scheduler):
    return list(distribute(scheduler, bound(pow, 2), range(4)))


def after_submitting(monkeypatch, client, action, count=1):
    """`action()` follows the client's task of that number. Gives the list of its tasks."""
    submit, sent = client.submit, []

    def submit_and_act(*arguments, **keys):
        sent.append(submit(*arguments, **keys))
        if len(sent) == count:
            action()
        return sent[-1]

    monkeypatch.setattr(client, "submit", submit_and_act)
    return sent


@pytest.mark.parametrize("method", ["regression", "nested"])
def test_workers_give_the_bits_of_threads(client, method):
    assert solved(method) == solved(method, client)


def test_workers_give_the_bits_of_threads_on_sobol_points(client):
    """This tolerance takes a trial of arrangements, and doubles the points."""
    problem, options = fdbsde.load("max-call-2"), {"tol": 0.001, "training": 2048, "seed": 1}
    here, there = (fdbsde.solve(problem, "regression", scheduler=each, **options) for each in (None, client))
    assert here.diagnostics["sequence"] == "sobol"
    assert bits(here) == bits(there)


@pytest.mark.parametrize("method", [pytest.param(name, marks=[SLOW] * (name != "linearised")) for name in RUNS])
def test_another_process_gives_the_bits_of_threads_even_if_it_is_killed(method, monkeypatch):
    expected = solved(method)
    with local(0) as client, worker(client) as victim:
        assert solved(method, client) == expected

        def replace():
            victim.kill()
            client.cluster.scale(1)

        sent = after_submitting(monkeypatch, client, replace, 2)
        assert solved(method, client) == expected
        assert len(sent) >= 2


@SLOW
@pytest.mark.parametrize("family", ["splines", "structured", "learned"])
def test_bounds_fits_once_and_workers_not_at_all(family, monkeypatch):
    monkeypatch.setattr(fdbsde.Regression, "_kinds", lambda *_: [_BASES[family]] * 2)
    monkeypatch.setattr(approximations, "_GOOD", float("inf"))
    monkeypatch.setattr(network, "_FIRST_ROUNDS", 1)
    problem, keys = fdbsde.load("max-call-2"), {"seed": 1, "paths": 1024, "inner": 8, "training": 1024}
    expected = bits(fdbsde.solve(problem, "bounds", **keys))
    with (
        local(0) as client,
        worker(client, first="import mc.bounds.approximations as approximations; del approximations._best_fit"),
    ):
        assert bits(fdbsde.solve(problem, "bounds", scheduler=client, **keys)) == expected


@SLOW
def test_one_worker_makes_the_fit_of_bounds_on_a_device():
    pytest.importorskip("numba_cuda")
    script = """
import sys, threading
sys.setswitchinterval(1e-5)  # The simulator's threads wait for each other at every barrier.
from distributed import Client
from mc.bounds import approximations
from validation import devices

best_fit, fitters = approximations._best_fit, []
expected = devices.run("bounds").value
approximations._best_fit = lambda *arguments: fitters.append(threading.current_thread()) or best_fit(*arguments)
with Client(processes=False, n_workers=1, host="127.0.0.1", protocol="tcp://", dashboard_address=None) as client:
    assert abs(devices.run("bounds", device="cuda", scheduler=client).value - expected) < 1e-10
assert len(fitters) == 1 and fitters[0] is not threading.main_thread()
"""
    keys = {"env": os.environ | {"NUMBA_ENABLE_CUDASIM": "1"}, "cwd": Path(fdbsde.__file__).parents[1]}
    subprocess.run([sys.executable, "-c", script], check=True, **keys)


@SLOW
def test_blas_keeps_to_one_thread_for_a_job_after_it_did_for_the_caller():
    script = """
import threading, numpy, threadpoolctl
from mc.engine.blas import one_thread

def show():
    print(max(each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"))

show()
one_thread()(show)()
(job := threading.Thread(target=one_thread()(show))).start()
job.join()
show()
"""
    keys = {"env": os.environ | {"OPENBLAS_NUM_THREADS": "2"}, "text": True}
    before, *within, after = subprocess.check_output([sys.executable, "-c", script], **keys).split()
    assert (within, after) == (["1", "1"], before)


def test_a_netting_set_gives_the_bits_of_threads_with_its_tables_sent_once(client, monkeypatch):
    monkeypatch.setattr(cluster, "_LARGE_RECIPE", 10_000)
    portfolio, options = fdbsde.load_portfolio("swap-book"), {"seed": 1, "allocate": True, "new": "payer", "paths": 1}
    here, there = (fdbsde.xva(portfolio, scheduler=each, **options).to_dict() for each in (None, client))
    assert here | {"seconds": 0} == there | {"seconds": 0}


def test_a_worker_with_another_digest_is_refused(client, monkeypatch):
    submit = client.submit

    def submit_to_other_sources(*arguments, **keys):
        monkeypatch.setattr(sources, "DIGEST", "other")
        return submit(*arguments, **keys)

    monkeypatch.setattr(client, "submit", submit_to_other_sources)
    with pytest.raises(SolverError, match=r"other sources of fdbsde \(other, not .*install the same"):
        powers(client)


def test_a_worker_whose_files_have_changed_is_refused(client, monkeypatch):
    cluster._built.cache_clear()
    monkeypatch.setattr(sources, "unchanged", lambda: False)
    with pytest.raises(SolverError, match=r"changed on disk.*restart the workers"):
        powers(client)


@SLOW
def test_a_worker_with_the_same_version_and_one_more_line_is_refused(tmp_path):
    for package in ("fdbsde", "lattices", "mc"):
        shutil.copytree(Path(fdbsde.__file__).parents[1] / package, tmp_path / package)
    with open(tmp_path / "mc" / "__init__.py", "a") as file:
        file.write("EDITED = True\n")
    keys = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    with local(0) as client, worker(client, **keys), pytest.raises(SolverError, match="other sources of fdbsde"):
        powers(client)


@SLOW
def test_a_worker_without_fdbsde_says_so_and_lives():
    with local(0) as client, worker(client, first=WITHOUT_FDBSDE):
        with pytest.raises(SolverError, match=r"a worker lacks a module.*fdbsde.*install"):
            powers(client)
        assert client.submit(abs, -1).result(timeout=30) == 1


@SLOW
def test_a_scheduler_without_fdbsde(tmp_path):
    with (
        scheduler(tmp_path, first=WITHOUT_FDBSDE) as (_, client),
        pytest.raises(SolverError, match="the scheduler has no fdbsde; install"),
    ):
        powers(client)


def test_an_adaptive_cluster_starts_from_no_worker():
    with local(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=100)
        assert powers(client) == [1, 2, 4, 8]


def test_the_wait_for_a_worker_is_told_and_ends(monkeypatch, caplog):
    for name, seconds in {"_POLL_SECONDS": 0.02, "PATIENCE": 0.0, "WORKER_PATIENCE": 0.2}.items():
        monkeypatch.setattr(cluster, name, seconds)
    with local(0) as client, pytest.raises(SolverError, match=r"no worker for 0\.2 s; start one"):
        powers(client)
    assert caplog.text.count("the scheduler has no worker; waiting") == 1


def test_a_scheduler_that_closes_during_a_run_or_between_two(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.5)
    with local(0) as client:
        address = client.scheduler.address
        after_submitting(monkeypatch, cluster._client(address), client.cluster.close, 4)
        for lost in (address, address, client):
            with pytest.raises(SolverError, match="scheduler is lost; check that it runs"):
                powers(lost)


@SLOW
@pytest.mark.parametrize("fate", ["SIGKILL", "SIGSTOP"])
def test_a_scheduler_that_is_killed_or_falls_silent(fate, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "SILENCE", 3.0)
    with scheduler(tmp_path) as (process, client):
        after_submitting(monkeypatch, client, lambda: process.send_signal(getattr(signal, fate)), 4)
        with pytest.raises(SolverError, match="scheduler is lost"):
            powers(client)


@pytest.mark.parametrize("kind", [OSError, TimeoutError])
def test_a_job_s_own_error_is_not_taken_for_a_lost_scheduler(client, kind):
    def job(index):
        raise kind("of the job")

    with pytest.raises(kind, match="of the job"):
        list(distribute(client, bound(job), [0]))


@SLOW
def test_a_fork_connects_again_and_leaves_its_parent_connected(client):
    script = """
import os, signal, sys
from distributed import Client
from fdbsde.runtime import bound, cluster, distribute

def run():
    for scheduler in (sys.argv[1], own):  # Dask treats messages of over 10 MiB apart.
        assert [len(each) for each in distribute(scheduler, bound(os.urandom), [1, 2**24])] == [1, 2**24]

own = Client(sys.argv[1])
run()
cluster._connecting.acquire()  # As another thread might, at the moment of the fork.
if os.fork() == 0:
    signal.alarm(15)
    run()
    sys.exit()
cluster._connecting.release()
assert os.wait()[1] == 0
run()
"""
    subprocess.run([sys.executable, "-c", script, client.scheduler.address], check=True, timeout=120)


@pytest.fixture(params=["in this process", pytest.param("in another", marks=SLOW)])
def anywhere(request):
    if request.param == "in this process":
        yield request.getfixturevalue("client")
    else:
        with local(0) as found, worker(found):
            yield found


def test_one_replication_risk_sweeps_validation_and_failures_on_a_cluster(anywhere, option, tmp_path):
    client = anywhere
    address, keys = client.scheduler.address, {"seed": 1, "steps": 2, "paths": 2**20 + 128, "training": 1024}
    far, near = (fdbsde.solve(option(), "regression", scheduler=each, **keys) for each in (address, None))
    assert (*bits(far), far.u(0.5, 100)) == (*bits(near), near.u(0.5, 100))
    keys = {"seed": 1, "dates": 2, "paths": 8, "inner": 128, "level": 0.9}
    assert fdbsde.risk(option(), scheduler=client, **keys).to_csv() == fdbsde.risk(option(), **keys).to_csv()
    far, near = (fdbsde.sweep(option(), {"K": [90, 100, 110]}, scheduler=each).values for each in (client, None))
    assert far.tolist() == near.tolist()
    table = fdbsde.solve_many(option(), {"K": [90, "?", 100, 110]}, scheduler=client)
    assert table.values[[0, 2, 3]].tolist() == near.tolist() and list(table.failures) == [1]
    assert Report(tmp_path, True, client).rows("powers", pow, [(2, 3), (3, 2)]) == [8, 9]
    with pytest.raises(SolverError, match="driver is NaN"):
        fdbsde.solve(option(driver="sqrt(x - 90)"), "regression", seed=1, scheduler=client)


def test_an_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"did not answer within 0\.2 s"):
            devices.run("linearised", scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    with pytest.raises(InputError, match="must be an address"):
        devices.run("linearised", scheduler=8786)


def test_a_sweep_resumes_from_its_finished_rows(tmp_path, monkeypatch):
    monkeypatch.setenv("FDBSDE_THREADS", "1")
    output, point, strikes = tmp_path / "calls.csv", batches._solve_row, []

    def interrupted_once(*arguments):
        strikes.append(arguments[-1]["K"])
        if len(strikes) == 3:
            raise KeyboardInterrupt
        return point(*arguments)

    monkeypatch.setattr(batches, "_solve_row", interrupted_once)
    monkeypatch.setattr("fdbsde.fd.FiniteDifferences.solve_rows", lambda *arguments: None)
    command = ["sweep", "margin-call", "K=17:20:1", "--output", str(output)]
    assert main(command) == 130
    with open(f"{output}.partial", "a") as journal:
        journal.write('{"key": "torn')
    assert main(command) == 0
    assert strikes == [17, 18, 19, 19, 20]
    assert [path.name for path in tmp_path.iterdir()] == ["calls.csv"]
    assert output.read_text().splitlines()[1].startswith("17.0,3.983")


def test_a_journal_gives_nothing_to_another_run(tmp_path, option):
    sweeps = [fdbsde.sweep(option(vol=vol), {"K": [100]}, journal=tmp_path / "rows") for vol in (0.2, 0.3, 0.2)]
    assert sweeps[0].rows == sweeps[2].rows != sweeps[1].rows
    made = []

    def row(value):
        made.append(value)
        return Row("a", value, 0.1, Target(1, 0.5))

    first, second = (Report(tmp_path, True).rows("table", row, [(1.0,), (2.0,)]) for _ in range(2))
    assert (first, sorted(made)) == (second, [1, 2])


def test_jobs_end_when_their_results_are_dropped(monkeypatch):
    monkeypatch.setenv("FDBSDE_THREADS", "2")
    started, ended = threading.Event(), threading.Event()

    def job(index):
        if index == 0:
            started.wait(10)
            raise KeyboardInterrupt
        started.set()
        try:
            for _ in range(2000):
                time.sleep(0.01)
                checkpoint()
        finally:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        list(parallel_map(job, range(2)))
    assert ended.wait(5)


def test_ctrl_c_ends_the_command_within_one_long_kernel():
    script = (
        "import signal, sys, fdbsde, fdbsde.cli\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # A job in the background inherits no handler.
        "fdbsde.solve(fdbsde.load('call')); print(flush=True); sys.exit(fdbsde.cli.main())"
    )
    sizes = ["--option", "points=100001", "--option", "steps=200000", "--option", "estimate_error=false"]
    with subprocess.Popen([sys.executable, "-c", script, "solve", "call", *sizes], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.wait(20) == 130
        finally:
            process.kill()
