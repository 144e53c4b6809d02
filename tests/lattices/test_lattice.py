import dataclasses
import math

import numpy as np
import pytest

import fdbsde
from fdbsde import SDE, BlackScholes, Coherent, InputError, Problem, SolverError, UnsupportedError, solve
from lattices.induction import BackwardInduction
from lattices.kernel.rollback import LatticeScheme
from validation import dual_lattice, exact
from validation.known import draw


def check(problem, truth, tol, slack=0.0, **options):
    solution = solve(problem, "lattice", tol=tol, **options)
    assert abs(solution.value - truth) <= solution.error + slack
    return solution


@pytest.mark.parametrize(
    ("name", "truth", "tol", "slack"),
    [
        ("two-stage-risk", 0.9199915, 1e-4, 1e-7),
        ("american-put", 6.0903706, 2e-4, 1e-7),
        ("funding-spread", 2.958454, 2e-4, 1e-6),
        ("margin-call-exogenous", 2.1958727, 2e-5, 1e-7),
        ("bermudan-max-call-2", 13.902, 5e-2, 1e-3),
        ("coherent-straddle-3", 20.869133, 2e-2, 1e-5),
    ],
)
def test_examples(name, truth, tol, slack):
    solution = check(fdbsde.load(name), truth, tol, slack)
    assert solve(solution.problem, "lattice", **solution.settings).value == solution.value


@pytest.mark.slow
def test_the_error_covers_the_truth():
    missed, refused = [], 0
    for seed in range(120):
        family, problem, truth = draw(seed)
        try:
            solution = solve(problem, "lattice", budget=3e7)
        except SolverError as refusal:
            assert "to be monotone" in str(refusal) or "cannot bound the error" in str(refusal)
            refused += 1
            continue
        missed += [family] * (abs(solution.value - truth) > solution.error)
    assert len(missed) <= 1
    assert refused <= 2


@pytest.mark.parametrize("options", [{"theta": 0}, {"theta": 0.5}, {"theta": 1}, {"scheme": "dual"}], ids=str)
def test_first_order_without_oscillation(option, options):
    problem = option(K=103, driver=Coherent(rate=0.05, aversion=0.5))
    truth = exact.black_scholes(1, 100, 103, 1, 0.05, 0.2, -0.1)[0]
    method = fdbsde.Lattice(**{"scheme": "theta"} | options, smoothing=True, estimate_error=False)
    errors = [solve(problem, method, steps=steps).value - truth for steps in (200, 201, 400)]
    assert math.log2(errors[0] / errors[2]) == pytest.approx(method.order, abs=0.2)
    assert errors[1] == pytest.approx(errors[0], abs=1e-4)  # Unsmoothed, they differ by 1e-2.


def test_a_driver_that_is_nonlinear_in_y():
    check(
        Problem(model=fdbsde.Brownian(), maturity=1, terminal=2, driver="y - y**3"),
        (1 - 0.75 * math.exp(-2)) ** -0.5,
        1e-5,
    )


def test_volatility_in_time_and_dates_between_levels(option):
    check(option(vol="0.1 + 0.2*t"), exact.black_scholes(1, 100, 100, 1, 0.05, math.sqrt(0.13 / 3))[0], 1e-4)
    date = 1 / math.pi
    check(option("max(K - x, 0)", dates=[date, 1]), exact.bermudan_put(100, 100, date, 1, 0.05, 0.2), 1e-3)


def test_an_sde(option):
    problem = dataclasses.replace(
        option("max(K - x, 0)", dates="american"), model=SDE(start=100, drift="0.1*x", diffusion="0.2*x")
    )
    solution = check(problem, 6.0903706, 5e-3)
    assert solution.u(0.5, [80, 100]) == pytest.approx([20, 4.656], abs=0.01)


def test_a_python_function(option):
    check(option(lambda x: max(x - 103.0, 0.0)), exact.black_scholes(1, 100, 103, 1, 0.05, 0.2)[0], 1e-3)


def test_values_and_hedges_at_other_points(option, tmp_path):
    solution = solve(option(), "lattice", steps=1024, levels=4, smoothing=True)
    for t, x in [(0, 100), (0, 125), (0.513, 91)]:
        here = solution.at(t, x)
        assert [here.u, here.delta[0]] == pytest.approx(exact.black_scholes(1, x, 100, 1 - t, 0.05, 0.2), abs=0.01)
    assert solution.delta[0] == pytest.approx(exact.black_scholes(1, 100, 100, 1, 0.05, 0.2)[1], abs=1e-5)
    assert solution.u(1, 110) == 10
    solution.plot(tmp_path / "lattice.png")


@pytest.mark.parametrize("method", ["lattice", "fd"])
def test_two_stages_with_another_solvers_solution(option, method):
    put = solve(option("max(K - x, 0)", K=95, r=0.03, T=0.75), "fd", tol=1e-7)
    problem = fdbsde.two_stage(
        put, model=BlackScholes(spot=100, drift=0.08, volatility=0.2), horizon=0.2, driver=Coherent(aversion=0.6)
    )
    assert solve(problem, method, tol=1e-4).value == pytest.approx(dual_lattice.exact_risk(0.6), abs=1e-4)
    with pytest.raises(InputError, match="larger width"):
        fdbsde.two_stage(put, model=BlackScholes(spot=100, volatility=2), horizon=0.2, driver=0)


def test_a_coarse_step_is_refused_with_the_steps_needed(option):
    problem = option(driver="5*abs(z)")
    with pytest.raises(InputError, match=r"monotone.*at least 25$"):
        solve(problem, "lattice", steps=10)
    solve(problem, "lattice", steps=25, estimate_error=False)
    check(problem, exact.black_scholes(1, 100, 100, 1, 0, 0.2, -1.05)[0], 1e-2)


def test_refusals(option):
    with pytest.raises(UnsupportedError, match=r"400 steps in 5 dimensions needs .* GB"):
        solve(fdbsde.load("coherent-straddle-5"), "lattice", steps=400)
    with pytest.raises(UnsupportedError, match=r"one dimension only; use method fd"):
        solve(fdbsde.load("heston-american-put"), "lattice")
    with pytest.raises(UnsupportedError, match='kind "coherent"'):
        solve(option(), "lattice", scheme="dual")
    with pytest.raises(UnsupportedError, match="direction without any"):
        solve(option(vol=0, driver=fdbsde.Linear(rate=0.01)), "lattice")
    check(option(vol=0), 100 - 100 * math.exp(-0.05), 1e-6)


@pytest.mark.parametrize("dates", [None, "american"])
def test_nan_is_reported_with_where(option, dates):
    with pytest.raises(SolverError, match=r"driver is NaN at t = .*, x = "):
        solve(option(driver="max(0, sqrt(x - 90))", dates=dates), "lattice")


@pytest.mark.parametrize("scheme", ["dual", "theta"])
def test_any_number_of_threads_gives_the_same_bits(monkeypatch, scheme):
    found = set()
    for threads in ("1", "3"):
        monkeypatch.setenv("FDBSDE_THREADS", threads)
        found.add(
            solve(fdbsde.load("coherent-straddle-3"), "lattice", steps=50, scheme=scheme, estimate_error=False).value
        )
    assert len(found) == 1


def test_values_far_from_the_money_never_become_subnormal():
    induction = BackwardInduction(
        fdbsde.load("american-put").equation, LatticeScheme(dual=False, theta=0.5, smooth=False), 5000
    )
    values = induction.level(2500).y
    assert np.finfo(float).tiny < values[values > 0].min() < 1e-250
