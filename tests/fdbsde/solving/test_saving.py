"""A solution that was saved or pickled is the same solution, and a file that cannot be trusted is refused."""

import copy
import dataclasses
import datetime
import json
import multiprocessing
import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest
import sympy

import fdbsde
from fdbsde import InputError, ToleranceError, UnsupportedError, load, load_solution, solve
from fdbsde.cli import main
from fdbsde.problem.files import examples
from fdbsde.solving.encoding import Encoder, decode

RUNS = {
    "fd": ("american-put", "fd", {"tol": 1e-4, "sensitivities": ["model.volatility"]}),
    "fd at given sizes": ("margin-call-exogenous", "fd", {"points": 41, "steps": 10}),
    "fd in a plane": ("max-call-2", "fd", {"tol": 1e-2}),
    "fd with a control": ("uncertain-butterfly", "fd", {"tol": 1e-3}),
    "lattice": ("american-put", "lattice", {"tol": 1e-2}),
    "regression": ("margin-butterfly", "regression", {"tol": 0.05, "seed": 1}),
    "regression with a barrier": ("basket-barrier", "regression", {"steps": 8, "paths": 4096, "seed": 1}),
    "bounds": ("margin-call", "bounds", {"steps": 4, "paths": 256, "seed": 1}),
}


def call(terminal="max(x - 100, 0)", **keys):
    model = fdbsde.BlackScholes(spot=100, volatility=0.2)
    return fdbsde.Problem(model=model, maturity=1, terminal=terminal, **keys)


def reopened(solution, tmp_path, **keys):
    solution.save(tmp_path / "saved.npz")
    return load_solution(tmp_path / "saved.npz", **keys)


def assert_same(new, old):
    assert new.to_dict() == old.to_dict() and str(new) == str(old) and new.status is old.status
    assert (new.surface is None) == (old.surface is None)
    if old.surface is not None:
        x = old.problem.equation.dynamics.start * np.array([[0.97], [1.02]])
        t = old.problem.equation.maturity * np.array([0, 0.5])
        now, then = (each.at(t, x if x.shape[1] > 1 else x[:, 0]) for each in (new, old))
        for name in ("u", "z", "delta", "gamma", "u_error", "delta_error"):
            np.testing.assert_allclose(getattr(now, name), getattr(then, name), rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("run", RUNS)
def test_a_saved_or_pickled_solution_is_the_same(run, tmp_path):
    name, method, keys = RUNS[run]
    solution = solve(load(name), method, **keys)
    opened = reopened(solution, tmp_path)
    assert opened.problem == solution.problem
    for new in (opened, pickle.loads(pickle.dumps(solution)), pickle.loads(pickle.dumps(opened))):
        assert_same(new, solution)
    assert reopened(opened, tmp_path).to_dict() == solution.to_dict()


def test_a_reopened_solution_draws_the_same_plot(tmp_path):
    solution = solve(load("american-put"), tol=1e-3)
    solution.plot(tmp_path / "old.png")
    (opened := reopened(solution, tmp_path)).plot(tmp_path / "new.png")
    assert (tmp_path / "old.png").read_bytes() == (tmp_path / "new.png").read_bytes()
    assert opened.implied_volatility() == solution.implied_volatility()


@pytest.mark.parametrize("name", examples())
def test_every_example_is_encoded_whole(name):
    problem, encoder = load(name), Encoder()
    text = json.dumps(encoder.encode(problem), allow_nan=False)
    assert decode(json.loads(text), encoder.arrays) == problem and not encoder.unsaved


def test_dates_and_sympy_are_saved(tmp_path):
    x = sympy.Symbol("x")
    terminal = sympy.Piecewise((sympy.sqrt(x) / 3, x > 100), (sympy.Max(90 - x, 0) * sympy.exp(-1), True))
    problem = dataclasses.replace(call(terminal), today=datetime.date(2026, 1, 2), maturity=datetime.date(2026, 7, 1))
    solution = solve(problem, tol=1e-4)
    assert_same(reopened(solution, tmp_path), solution)


def test_a_python_payoff_is_not_saved_and_can_be_given_again(tmp_path):
    solution = solve(call(lambda x: max(x - 100.0, 0.0)), tol=1e-3)
    opened = reopened(solution, tmp_path)
    assert opened.to_dict() == solution.to_dict() and str(opened) == str(solution)
    for use in (lambda: opened.u(0, 100), opened.plot):
        with pytest.raises(UnsupportedError, match=r"load_solution\(path, problem=problem\)"):
            use()
    assert_same(reopened(solution, tmp_path, problem=call(lambda x: max(0.0, x - 100.0))), solution)
    for other in (call(lambda x: max(x - 101.0, 0.0)), dataclasses.replace(solution.problem, maturity=2)):
        with pytest.raises(InputError, match="not the one"):
            reopened(solution, tmp_path, problem=other)
    assert_same(pickle.loads(pickle.dumps(solution)), solution)


def test_a_pool_returns_solutions_and_errors():
    problems = [call(), call("max(100 - x, 0)")]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        for found, problem in zip(pool.map(solve, problems), problems, strict=True):
            assert found.u_error(0.5, 90) == solve(problem).u_error(0.5, 90)
        with pytest.raises(ToleranceError) as missed:
            pool.apply(solve, (call(), "fd"), {"tol": 1e-9, "points": 21, "steps": 4})
    assert missed.value.solution.u(0, 100) == pytest.approx(7.97, abs=0.3)


def test_cloudpickle_carries_no_address_to_another_process():
    solution = solve(call(lambda x: max(x - 100.0, 0.0)), tol=1e-3)
    expected = solution.u_error(0.5, 90)
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)(0.5, 90))"
    done = subprocess.run(
        [sys.executable, "-c", script], input=cloudpickle.dumps(solution.u_error), capture_output=True
    )
    assert float(done.stdout) == pytest.approx(expected, rel=1e-9)
    with pytest.raises(TypeError, match="pickle its Problem or its Solution"):
        cloudpickle.dumps(solution.surface)
    assert copy.copy(solution).surface is solution.surface


def test_every_other_result_and_error_pickles():
    problem = load("margin-call")
    table = fdbsde.sweep(problem, {"K": [19, 20]}, tol=1e-3)
    assert pickle.loads(pickle.dumps(table)).to_csv() == table.to_csv()
    profile = fdbsde.risk(problem, dates=2, paths=64, seed=1, estimate_error=False)
    assert pickle.loads(pickle.dumps(profile)).to_csv() == profile.to_csv()
    comparison = fdbsde.Comparison(problem, {"fd": solve(problem)}, {}, {})
    assert str(pickle.loads(pickle.dumps(comparison))) == str(comparison)
    with pytest.raises(InputError) as refused:
        solve(call(driver="30 * abs(z[0])"), "lattice", steps=2)
    again = pickle.loads(pickle.dumps(refused.value))
    assert (type(again), str(again)) == (type(refused.value), str(refused.value))


def rewritten(path, change):
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    change(header)
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)})


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    solution, path = solve(call(), tol=1e-3), tmp_path / "saved.npz"
    solution.save(path)
    whole = path.read_bytes()
    flipped = [whole[:k] + bytes([whole[k] ^ 255]) + whole[k + 1 :] for k in range(0, len(whole), 7)]
    for contents in (b"", b"value = 1", whole[: len(whole) // 2], *flipped):
        path.write_bytes(contents)
        try:  # Some bytes of an archive, such as its dates, mean nothing.
            assert load_solution(path).to_dict() == solution.to_dict()
        except InputError as error:
            assert "damaged" in str(error)
    for change, message in (
        (lambda header: header.update(format=2, version="9.0"), "upgrade fdbsde"),
        (lambda header: header.pop("fields"), "damaged"),
        (lambda header: header.update(problem={"sympy": ["sympify", "1 + 1"]}), "damaged"),
        (lambda header: header.update(problem={"part": ["Solution", {"table": {}}]}), "damaged"),
    ):
        path.write_bytes(whole)
        rewritten(path, change)
        with pytest.raises(InputError, match=message):
            load_solution(path)
    np.savez(path, header=np.array([{"kind": "fdbsde solution"}], dtype=object))
    with pytest.raises(InputError, match="damaged"):
        load_solution(path)
    with pytest.raises(InputError, match="cannot be read"):
        load_solution(tmp_path / "missing.npz")


def test_a_run_that_no_longer_gives_the_saved_value_restores_nothing(tmp_path):
    solve(call(), tol=1e-3).save(path := tmp_path / "saved.npz")
    rewritten(path, lambda header: header["fields"]["table"].update(value=9.0))
    with pytest.raises(fdbsde.SolverError, match="solve again"):
        load_solution(path).u(0, 100)


def test_the_command_saves(tmp_path, capsys):
    assert main(["solve", "call", "--json", "--save", str(tmp_path / "call.npz")]) == 0
    assert load_solution(tmp_path / "call.npz").to_dict() == json.loads(capsys.readouterr().out)


def test_another_archive_is_refused_with_the_reason(tmp_path):
    np.savez(tmp_path / "other.npz", a=[1])
    with pytest.raises(InputError, match="no header of a solution"):
        load_solution(tmp_path / "other.npz")
