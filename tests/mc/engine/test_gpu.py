"""On a GPU where there is one, and otherwise under numba's simulator, which needs a process of its own."""

import functools
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import fdbsde
from fdbsde import InputError
from validation import devices

pytest.importorskip("numba_cuda")
from numba import cuda

from fdbsde.kernels import source_at
from fdbsde.runtime import cache, workspace
from mc.engine import directives, lanes
from mc.engine.cuda import Gpu, binaries, gpu, lockstep, memory, primitives, translation
from mc.engine.devices import Launch
from validation.mocked_driver import mocked_driver

SLOW = pytest.mark.slow
_FEW_CUBES = {"steps": 2, "cubes": 2, "training": 512, "paths": 256, "replications": 1}
SCRIPT = """
import json
import fdbsde, mc.engine.cuda.gpu
from validation import devices
devices.use_two_blocks()
"""


def on_a_device(lines):
    environment = os.environ | ({} if cuda.is_available() else {"NUMBA_ENABLE_CUDASIM": "1"})
    command, root = [sys.executable, "-c", SCRIPT + lines], Path(__file__).parents[3]
    done = subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("label", "precision"),
    [
        *(pytest.param(label, "float64", marks=[SLOW] * (label != "linearised")) for label in devices.RUNS),
        *(pytest.param(label, "float32", marks=SLOW) for label in devices.BY_METHOD),
    ],
)
def test_a_device_matches_the_cpu_to_rounding(label, precision):
    assert on_a_device(f"print(json.dumps(devices.distance({label!r}, {precision!r})))") <= devices.ROUNDING[precision]


@SLOW
def test_a_device_reports_a_nan_and_serves_a_worker():
    found = on_a_device("""
from distributed import Client
with Client(processes=False, n_workers=1, dashboard_address=None) as client:
    value = devices.run("linearised", device="cuda", scheduler=client).value
try:
    problem = fdbsde.Problem(model=fdbsde.Brownian(), maturity=1, terminal="sqrt(x)")
    fdbsde.solve(problem, "linearised", paths=64, device="cuda")
except fdbsde.SolverError as error:
    print(json.dumps([value, str(error)]))
""")
    assert found[0] == pytest.approx(devices.run("linearised").value)
    assert "terminal function is NaN at t = 1, x = -" in found[1]


@SLOW
def test_a_device_runs_replications_together_and_a_launch_in_parts():
    sizes = {"steps": 2, "paths": 1280, "replications": 2, "training": 128, "cells": 2, "seed": 1}
    found = on_a_device(f"""
mc.engine.cuda.gpu._MOST_BLOCKS, mc.engine.cuda.gpu._LAUNCH_SECONDS = 4, 0
print(fdbsde.solve(fdbsde.load("funding-spread"), "regression", device="cuda", **{sizes}).value)
""")
    assert found == pytest.approx(fdbsde.solve(fdbsde.load("funding-spread"), "regression", **sizes).value, rel=1e-11)


@SLOW
def test_a_device_evaluates_stairs_tables_and_matrices():
    terminal = "sum(floor([[1, 2], [3, 4], [5, 6]] @ x)) + sign(x[0]) * atan(x[1]) + interp(x[0], [0, 1], [2, pi])"
    terminal += " + surface + interp(x[1], knots, sin(knots))"
    knots = np.linspace(-2, 2, 70).tolist()
    rows = np.cos(np.outer([1, 2, 3], knots)).tolist()
    surface = f"fdbsde.Curve(kind='surface', times=[0, 0.7, 2], states={knots}, values={rows})"
    keys = f"terminal={terminal!r}, curves={{'surface': {surface}}}, parameters={{'knots': {knots}}}"
    problem = f"fdbsde.Problem(model=fdbsde.Brownian(dimension=2), maturity=1, {keys})"
    values = f"[fdbsde.solve({problem}, 'linearised', paths=64, seed=1, device=on).value for on in ('cpu', 'cuda')]"
    expected, found = on_a_device(f"print(json.dumps({values}))")
    assert found == pytest.approx(expected, rel=1e-11)


@pytest.fixture(scope="module")
def launches():
    return devices.launches()


@pytest.mark.parametrize(
    ("kernel", "precision"),
    [
        ("walk_blocks", "float64"),
        *(
            pytest.param(name, "float64", marks=SLOW)
            for name in ("pair_sums", "inner_sums", "inner_pass", "backward_pass", "follow_blocks", "cube_sums")
        ),
        *(pytest.param(name, "float32", marks=SLOW) for name in ("inner_pass", "follow_blocks")),
    ],
)
def test_a_kernel_assembles_for_sm_80(launches, kernel, precision):
    assert len(launches) == 7
    needs = devices.assemble(launches[kernel], precision)
    assert 0 < needs.registers <= 255
    assert (needs.registers > 128) == (kernel == "pair_sums")
    assert (needs.shared_bytes > 0) == (kernel not in ("walk_blocks", "inner_sums"))


def test_cuda_versions_are_found_by_identity_and_a_lost_one_is_an_error():
    assert translation._callee("renamed", lanes.add_dot) is primitives.add_dot
    assert translation._callee("renamed", workspace.take) is primitives.take
    assert all(translation._callee("any", function) for function in directives.CUDA_MODULES)
    with pytest.raises(TypeError, match="no CUDA version"):
        translation._callee("renamed", lanes.owned)


def test_batches_fit_the_free_memory():
    launch = Launch(print, (), range(1000), 1, rows=1000)
    assert [Gpu(each).shape(launch, 1, 129e6) for each in ("float64", "float32")] == [(100, 1), (201, 1)]
    assert Gpu().shape(launch._replace(jobs=range(30)), 1, 129e6) == (30, 3)
    with pytest.raises(fdbsde.UnsupportedError, match="more than the GPU has free"):
        Gpu().shape(launch, 1, 1e6)


@pytest.mark.parametrize(
    ("segments", "length", "free", "blocks"),
    [
        (16, 128, 1e12, 2048),
        (100, 100, 1e12, 4000),
        (4099, 2, 1e12, 4099),  # A prime, whose only other divisor would leave one block.
        (5000, 1, 1e12, 4096),
        (12, 5, 6.9e6, 4),
    ],
)
def test_blocks_share_the_segments_equally(segments, length, free, blocks):
    launch = Launch(print, (), range(segments * length), 1, rows=1000, width=3, segments=segments)
    assert Gpu().shape(launch, 1, free).blocks == blocks


@pytest.mark.parametrize(
    ("example", "method", "sizes", "kernel", "grid"),
    [
        # Two groups of four outer paths, with eight blocks of inner ones each.
        ("funding-spread", "nested", {"steps": 2, "paths": 8, "inner": 1024}, "inner_pass", (32, 2)),
        # 16 chunks of the margin. Each has 17 strata of two starts, with two blocks each.
        ("margin-call-exogenous", "linearised", {"paths": 4096, "inner": 256}, "pair_sums", (1088, 1)),
        ("funding-spread", "stratified", _FEW_CUBES, "cube_sums", (8, 1)),
    ],
)
def test_a_launch_has_a_block_for_each_block_of_paths(example, method, sizes, kernel, grid):
    solve = functools.partial(fdbsde.solve, fdbsde.load(example), method, seed=1, **sizes)
    with mocked_driver() as driver:
        found = solve(device="cuda")
    assert max((blocks, members) for name, blocks, members, _ in driver.launches if name == kernel) == grid
    expected = solve()
    assert [found.value, *found.z] == pytest.approx([expected.value, *expected.z], rel=1e-11)


@SLOW
@pytest.mark.parametrize("most_blocks", [2, 3, 9])
def test_a_device_sums_segments_that_are_more_or_fewer_than_its_blocks(most_blocks):
    sizes = {"paths": 1600, "steps": 1, "inner": 400, "seed": 1}  # Each segment has four jobs.
    found = on_a_device(f"""
import mc.linearised.method
mc.linearised.method._LEAST_CHUNKS = 2
mc.engine.cuda.gpu._MOST_BLOCKS, mc.engine.cuda.gpu._LAUNCH_SECONDS = {most_blocks}, 0
problem = fdbsde.load("margin-call-exogenous")
print([fdbsde.solve(problem, "linearised", device=on, **{sizes}).value for on in ("cpu", "cuda")])
""")
    assert found[1] == pytest.approx(found[0], rel=1e-11)


def test_repeated_blocks_are_sent_once():
    block, there = np.arange(6.0).reshape(2, 3), np.empty((11, 2, 3))
    with mocked_driver() as driver:
        kept = Gpu().repeated(block, len(there))
        gpu._attached()[0].download(there, kept.placed.address)
    assert (there == block).all()
    assert driver.counts["bytes of uploads"] == block.nbytes


def test_a_kernel_compiles_where_numpy_has_no_row_stack():
    script = """
import numpy as np
vars(np).pop("row_stack", None)  # As in NumPy 2.5.
np.__all__ = [name for name in np.__all__ if name != "row_stack"]
from mc.engine.cuda import primitives
from validation import devices
devices.assemble(devices.Launch(primitives.fold, (np.zeros((1, 1)),), range(1), 1, 0))
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[3], check=True)


@SLOW
def test_the_check_of_a_gpu_says_when_it_was_simulated(tmp_path):
    script = f"""
from validation import devices, gpu
devices.BY_METHOD = ("linearised",)
raise SystemExit(gpu.main(["--output", {str(tmp_path)!r}]))
"""
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "", "FDBSDE_THREADS": "1"}
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=Path(__file__).parents[3], check=True)
    report = (tmp_path / "gpu.md").read_text()
    assert report.count("| holds |") == 2
    assert "under numba's simulator, and nothing was timed. 0 disagreements" in report


def test_nothing_falls_back_in_silence(monkeypatch, option):
    monkeypatch.setattr(cuda, "is_available", lambda: False)
    for label in devices.RUNS:
        with pytest.raises(InputError, match="no GPU"):
            devices.run(label, device="cuda")
    for method, options, message in [
        ("regression", {"device": "cuda", "sequence": "sobol"}, "sobol"),
        ("bounds", {"device": "cuda", "approximation": print}, "own fit"),
        ("nested", {"precision": "float32"}, "is for device"),
        ("fd", {"device": "cuda"}, "no key 'device'"),
    ]:
        with pytest.raises(InputError, match=message):
            fdbsde.solve(option(), method, **options)
    formula = fdbsde.formulas.compiler.Formula([option(lambda x: x).equation.terminal], 1)
    with pytest.raises(fdbsde.UnsupportedError, match="Python functions"):
        translation._formula(source_at(formula.address))


def test_the_fits_that_have_no_kernel_are_refused_by_name(option):
    for basis in ("structured", "learned"):
        with pytest.raises(InputError, match=f'basis = "{basis}" does not run on a GPU'):
            fdbsde.solve(option(), "regression", basis=basis, device="cuda")


def funding_spread(**options):
    sizes = {"steps": 8, "paths": 4096, "replications": 4, "training": 1024}
    return fdbsde.solve(fdbsde.load("funding-spread"), "regression", seed=1, **sizes | options).value


@SLOW
@pytest.mark.parametrize("seed", [1, 2])
def test_a_default_regression_calls_the_driver_sparingly(seed):
    problem = fdbsde.load("funding-spread")
    with mocked_driver() as driver:
        found = fdbsde.solve(problem, "regression", seed=seed, device="cuda")
    assert found.value == pytest.approx(fdbsde.solve(problem, "regression", seed=seed).value, rel=1e-9)
    assert driver.counts["allocations"] <= 300
    assert driver.counts["uploads"] + driver.counts["downloads"] + driver.counts["copies within"] <= 2950
    assert driver.counts["launches"] <= 620


def test_replications_share_launches_and_a_second_solve_allocates_nothing():
    with mocked_driver() as driver:
        assert funding_spread(device="cuda") == pytest.approx(funding_spread(), rel=1e-11)
        first = driver.counts.copy()
        funding_spread(device="cuda")
    assert {members for _, _, members, _ in driver.launches} == {4}
    # The walk; then 9 passes backward and one forward, each with its fold.
    assert (first["launches"], first["downloads"]) == (21, 11)
    assert first["uploads"] < 100
    assert driver.counts["allocations"] == first["allocations"] < 10


def test_only_what_changed_is_sent_again():
    with mocked_driver() as driver:
        calls, held = gpu._attached()
        fit, there = np.full((8, 10), np.nan), np.empty((8, 10))
        address = held.place(fit).address
        assert (held.place(fit).address, driver.counts["uploads"]) == (address, 1)
        fit[3] = np.pi
        calls.download(there, held.place(fit).address)
        assert np.array_equal(there, fit, equal_nan=True)
        assert driver.counts["bytes of uploads"] == fit.nbytes + fit[3].nbytes
        del fit
        assert held.place(np.zeros((8, 10))).address == address


def test_a_long_launch_is_cut_into_parts_with_the_same_result(monkeypatch):
    monkeypatch.setattr(gpu, "_MOST_BLOCKS", 3)
    values, longest = [], []
    for seconds in (0, 1e6):
        monkeypatch.setattr(gpu, "_LAUNCH_SECONDS", seconds)
        with mocked_driver() as driver:
            values.append(funding_spread(device="cuda", steps=2))
        longest.append(max(jobs for *_, jobs in driver.launches))
    assert longest == [3, 5]
    assert values[0] == values[1] == pytest.approx(funding_spread(steps=2), rel=1e-11)


@SLOW
def test_replications_that_do_not_fit_together_run_alone():
    sizes = {"steps": 2, "training": 2**16}  # 1.6 MB of paths for each.
    with mocked_driver(memory._SLAB + 4e6):
        assert funding_spread(device="cuda", **sizes) == pytest.approx(funding_spread(**sizes), rel=1e-11)
    with mocked_driver(1e6), pytest.raises(fdbsde.UnsupportedError, match="no room"):
        funding_spread(device="cuda", **sizes)


def test_no_replication_is_left_waiting_by_a_failure():
    def job(asks):
        return 1 / sum(lockstep.ask(asks) for _ in range(asks))

    def interrupted(requests):
        raise KeyboardInterrupt

    threads = threading.active_count()
    failed, *others = lockstep.run(job, [0, 1, 2], lambda requests: requests)
    assert isinstance(failed.exception(), ZeroDivisionError)
    assert [each.result() for each in others] == [1, 1 / 4]
    with pytest.raises(KeyboardInterrupt):
        lockstep.run(job, [1, 2, 3], interrupted)
    assert threading.active_count() <= threads


def test_machine_code_is_kept_by_source_and_device_and_a_damaged_file_is_replaced(monkeypatch, tmp_path):
    compiled = []
    monkeypatch.setattr(binaries, "_compiled", lambda *key: compiled.append(key) or bytes([len(compiled)]))
    monkeypatch.setenv("FDBSDE_CACHE_DIR", str(tmp_path))
    program = devices.program_of(Launch(primitives.fold, (np.zeros((1, 1)),), range(1), 1, 0))
    assert [binaries.cubin(program, (8, 0)) for _ in range(2)] == [b"\1", b"\1"]
    (path,) = tmp_path.rglob("fold_cubin-*")
    path.write_bytes(path.read_bytes()[:-1] + b"?")
    assert [binaries.cubin(program, (8, 0)) for _ in range(2)] == [b"\2", b"\2"]
    assert binaries.cubin(program, (9, 0)) == b"\3"
    assert binaries.cubin(program._replace(formulas=("other",)), (8, 0)) == b"\4"
    monkeypatch.setattr(cache, "code_digest", lambda: "other")
    assert binaries.cubin(program, (8, 0)) == b"\5"


@SLOW
def test_a_second_process_compiles_nothing(tmp_path):
    script = """
import os, sys
from mc.engine.cuda import binaries
from validation import devices
program = devices.program_of(devices.launches()["pair_sums"])
os.environ["FDBSDE_CACHE_DIR"] = sys.argv[1]
if sys.argv[2] == "again":
    binaries._compiled = None
with devices.compiling_for_sm_80():
    code = binaries.cubin(program, (8, 0))
assert code[1:4] == b"ELF" and binaries.ENTRY.encode() in code
"""
    for run in ("first", "again"):
        subprocess.run([sys.executable, "-c", script, tmp_path, run], cwd=Path(__file__).parents[3], check=True)
