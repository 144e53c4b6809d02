"""The solvers' errors cover the truth where `floor`, `sign` and `interp` make jumps and kinks."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from fdbsde import BlackScholes, Problem, solve
from validation.cross import ALLOWANCE


def problem(terminal, d=1, **keys):
    model = BlackScholes(spot=100, volatility=0.2, dimension=d, correlation=0.3)
    return Problem(model=model, maturity=1, terminal=terminal, **keys)


def above(level):
    return norm.sf(np.log(level / 100) / 0.2 + 0.1)


def call(strike):
    return 100 * norm.sf(math.log(strike / 100) / 0.2 - 0.1) - strike * above(strike)


def check(problem, truth, method, tol):
    found = solve(problem, method, tol=tol, seed=1)
    assert abs(found.value - truth) <= found.error * (ALLOWANCE if method == "regression" else 1)


N = np.arange(1, 5000)
PAYOFFS = {
    "floor(x[0]/10)": above(10 * N).sum(),
    # These stairs are narrower than the smoothing kernels, and a smoothed floor inside the max is off by 8e-4.
    "max(floor(x[0]) - 100, 0)": above(100 + N).sum(),
    "sign(x[0] - 103)": 2 * above(103) - 1,
    "interp(x[0], [90, 101, 120], [0, 11, 1.5])": call(90) - 1.5 * call(101) + 0.5 * call(120),
}


@pytest.mark.parametrize("payoff", PAYOFFS)
@pytest.mark.parametrize(
    ("method", "d", "tol"), [("fd", 1, 1e-5), ("fd", 2, 5e-4), ("lattice", 1, 2e-4), ("regression", 1, 0.05)]
)
def test_payoffs(payoff, method, d, tol):
    check(problem(payoff, d), PAYOFFS[payoff], method, tol)


@pytest.mark.parametrize(("method", "d", "tol"), [("fd", 1, 1e-5), ("fd", 2, 1e-2), ("lattice", 1, 1e-2)])
def test_stairs_that_cannot_be_smoothed_one_by_one(method, d, tol):
    check(problem("floor(max(x[0] - 100, 0)/5)", d), above(100 + 5 * N).sum(), method, tol)


@pytest.mark.parametrize("parts", [3, 4])
def test_narrow_stairs_do_not_ring(parts):
    rounded = problem(f"max(floor({parts}*x)/{parts} - 100, 0)")
    check(rounded, above(100 + N / parts).sum() / parts, "fd", 1e-5)


@pytest.mark.parametrize("driver", ["-rate*y", "-rate*abs(y)"])
@pytest.mark.parametrize(("method", "tol"), [("fd", 1e-6), ("lattice", 1e-3), ("regression", 0.03)])
def test_a_rate_that_steps_in_time(driver, method, tol):
    mean_rate = 0.05 * (np.arange(7).sum() + 0.3 * 7) / 7.3
    stepped = problem("max(x - 100, 0)", driver=driver, parameters={"rate": "0.05*floor(7.3*t)"})
    check(stepped, math.exp(-mean_rate) * call(100), method, tol)
