import signal
import socket
import subprocess
import sys
import threading
import time

import pytest
from distributed import Client

import fdbsde
from fdbsde import InputError, SolverError
from fdbsde.cli import main
from fdbsde.runtime import cluster
from fdbsde.runtime.threads import checkpoint, parallel_map
from fdbsde.studies import sweeping
from validation import devices
from validation.report import Report, Row, Target

RUNS = {
    "regression": ("funding-spread", {"tol": 0.2}),
    "stratified": ("funding-spread", {"steps": 4, "paths": 4096}),
    "linearised": ("margin-call-exogenous", {"tol": 0.02}),
    "bounds": ("american-put", {"steps": 4, "paths": 2048, "inner": 8, "training": 1024}),
    "nested": ("funding-spread", {"steps": 4, "paths": 64}),
}


@pytest.fixture(scope="module")
def client():
    with Client(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, set_as_default=False
    ) as found:
        yield found


@pytest.fixture
def victim(client):
    """A second worker, with no nanny: whether one replaces a killed worker is a race within Dask."""
    command = ["worker", client.scheduler.address, "--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
    with subprocess.Popen([sys.executable, "-m", "dask", *command], stderr=subprocess.DEVNULL) as process:
        yield process
        process.kill()


def bits(solution):
    return solution.value, solution.error, solution.z.tolist()


@pytest.mark.parametrize(
    "method", [pytest.param(name, marks=[pytest.mark.slow] * (name in ("stratified", "bounds"))) for name in RUNS]
)
def test_workers_give_the_bits_of_threads_even_if_one_is_killed(client, victim, method, monkeypatch):
    name, options = RUNS[method]
    expected = bits(fdbsde.solve(fdbsde.load(name), method, seed=1, **options))
    client.wait_for_workers(2, timeout=300)
    assert bits(fdbsde.solve(fdbsde.load(name), method, seed=1, scheduler=client, **options)) == expected
    submit, sent = client.submit, []

    def submit_and_kill(*arguments, **keys):
        sent.append(submit(*arguments, **keys))
        if len(sent) == 2:
            victim.kill()
        return sent[-1]

    monkeypatch.setattr(client, "submit", submit_and_kill)
    assert bits(fdbsde.solve(fdbsde.load(name), method, seed=1, scheduler=client, **options)) == expected
    assert len(sent) >= 2


def test_one_replication_risk_sweeps_validation_and_failures_on_a_cluster(client, option, tmp_path):
    address, keys = client.scheduler.address, {"seed": 1, "steps": 2, "paths": 2**20 + 128, "training": 1024}
    far, near = (fdbsde.solve(option(), "regression", scheduler=each, **keys) for each in (address, None))
    assert (*bits(far), far.u(0.5, 100)) == (*bits(near), near.u(0.5, 100))
    keys = {"seed": 1, "dates": 2, "paths": 8, "inner": 128, "level": 0.9}
    assert fdbsde.risk(option(), scheduler=client, **keys).to_csv() == fdbsde.risk(option(), **keys).to_csv()
    far, near = (fdbsde.sweep(option(), {"K": [90, 100, 110]}, scheduler=each).values for each in (client, None))
    assert far.tolist() == near.tolist()
    assert Report(tmp_path, True, client).rows("powers", pow, [(2, 3), (3, 2)]) == [8, 9]
    with pytest.raises(SolverError, match="driver is NaN"):
        fdbsde.solve(option(driver="sqrt(x - 90)"), "regression", seed=1, scheduler=client)


def test_an_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 1.0)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="did not answer within 1 s"):
            devices.run("linearised", scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    with pytest.raises(InputError, match="must be an address"):
        devices.run("linearised", scheduler=8786)


def test_a_sweep_resumes_from_its_finished_rows(tmp_path, monkeypatch):
    monkeypatch.setenv("FDBSDE_THREADS", "1")
    output, point, solved = tmp_path / "calls.csv", sweeping._point, []

    def interrupted_once(*arguments):
        solved.append(arguments[-1]["K"])
        if len(solved) == 3:
            raise KeyboardInterrupt
        return point(*arguments)

    monkeypatch.setattr(sweeping, "_point", interrupted_once)
    command = ["sweep", "margin-call", "K=17:20:1", "--output", str(output)]
    assert main(command) == 130
    with open(f"{output}.partial", "a") as journal:
        journal.write('{"key": "torn')
    assert main(command) == 0
    assert solved == [17, 18, 19, 19, 20]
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
