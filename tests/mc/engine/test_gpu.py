"""On a GPU where there is one, and otherwise under numba's simulator, which needs a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import fdbsde
from fdbsde import InputError
from validation import devices

pytest.importorskip("numba_cuda")
from numba import cuda

from fdbsde.runtime import workspace
from mc.engine import lanes, twinning
from mc.engine.cuda import Gpu, primitives, twins
from mc.engine.devices import Launch

SLOW = pytest.mark.slow
SCRIPT = """
import json, sys
sys.setswitchinterval(1e-5)  # The simulator's threads wait for each other at every barrier.
import fdbsde, mc.engine.cuda.gpu
from validation import devices
mc.engine.cuda.gpu._MOST_BLOCKS = 2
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
        *(
            pytest.param(label, "float64", marks=[SLOW] * ("," in label or label in ("stratified", "nested")))
            for label in devices.RUNS
        ),
        ("stratified", "float32"),
        *(pytest.param(label, "float32", marks=SLOW) for label in ("regression", "linearised", "bounds", "nested")),
    ],
)
def test_a_device_matches_the_cpu_to_rounding(label, precision):
    expected, rounding = devices.run(label), 1e-11 if precision == "float64" else 1e-3
    found = on_a_device(f"print(json.dumps(devices.run({label!r}, device='cuda', precision={precision!r}).to_dict()))")
    assert [found["value"], *found["z"]] == pytest.approx([expected.value, *expected.z], rel=rounding, abs=rounding)
    assert found["error"] == pytest.approx(expected.error, rel=1000 * rounding)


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
def test_a_device_evaluates_stairs_tables_and_matrices():
    terminal = "sum(floor([[1, 2], [3, 4], [5, 6]] @ x)) + sign(x[0]) * atan(x[1]) + interp(x[0], [0, 1], [2, pi])"
    problem = f"fdbsde.Problem(model=fdbsde.Brownian(dimension=2), maturity=1, terminal={terminal!r})"
    values = f"[fdbsde.solve({problem}, 'linearised', paths=64, seed=1, device=on).value for on in ('cpu', 'cuda')]"
    expected, found = on_a_device(f"print(json.dumps({values}))")
    assert found == pytest.approx(expected, rel=1e-11)


@pytest.fixture(scope="module")
def launches():
    return devices.launches()


@pytest.mark.parametrize(
    ("kernel", "precision"),
    [
        *((name, "float64") for name in ("walk_blocks", "pair_sums", "inner_pass")),
        *(
            pytest.param(name, "float64", marks=SLOW)
            for name in ("inner_sums", "backward_pass", "follow_blocks", "cube_sums")
        ),
        *(pytest.param(name, "float32", marks=SLOW) for name in ("inner_pass", "follow_blocks")),
    ],
)
def test_a_kernel_assembles_for_sm_80(launches, kernel, precision):
    assert len(launches) == 7
    needs = devices.assemble(launches[kernel], precision)
    assert 0 < needs.registers <= 255
    assert (needs.shared_bytes > 0) == (kernel not in ("walk_blocks", "inner_sums"))


def test_twins_are_found_by_identity_and_a_lost_one_is_an_error():
    assert twins._callee("renamed", lanes.add_dot) is primitives.add_dot
    assert twins._callee("renamed", workspace.take) is primitives.take
    assert all(twins._callee("any", function) for function in twinning.TWIN_MODULES)
    with pytest.raises(TypeError, match="no twin"):
        twins._callee("renamed", lanes.owned)


def test_batches_fit_the_free_memory():
    launch = Launch(print, (), range(1000), 1, rows=1000)
    assert [Gpu(precision).blocks(launch, 128e6) for precision in ("float64", "float32")] == [100, 200]
    with pytest.raises(fdbsde.UnsupportedError, match="more than the GPU has free"):
        Gpu().blocks(launch, 1e6)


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
        twins._formula(formula.address)
