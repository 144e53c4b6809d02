"""The steps of Heston's model and of an `sde`, against their exact laws."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

from fdbsde import SDE, BlackScholes, Brownian, Exercise, Heston, Problem, SolverError, ToleranceError, solve
from mc.engine.philox import BLOCK
from mc.engine.simulation import Simulation
from mc.engine.states import States
from validation.cross import ALLOWANCE
from validation.exact import heston_call

LONG = {"variance": 0.04, "mean_reversion": 0.5, "long_variance": 0.04, "vol_of_variance": 1, "correlation": -0.9}
SLOW = pytest.mark.slow


def timed_heston_call(maturity, coefficients, spot=100.0, variance=0.04):
    """Struck at 100, by Fourier inversion. `coefficients(t)` are kappa, theta, xi and rho in the Riccati equations."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    u, weights = 150 * ((nodes + 1) / 2) ** 2, 150 * weights * (nodes + 1) / 2
    power = 0.5 + 1j * u

    def riccati(t, both):
        (kappa, theta, xi, rho), b = coefficients(t), both[len(u) :]
        return -np.append(kappa * theta * b, (power**2 - power + (xi * b) ** 2) / 2 + (rho * xi * power - kappa) * b)

    a, b = solve_ivp(riccati, (maturity, 0), np.zeros(2 * len(u), complex), rtol=1e-7).y[:, -1].reshape(2, -1)
    transform = np.exp(a + b * variance + 1j * u * math.log(spot / 100)).real
    return spot - math.sqrt(spot * 100) / math.pi * weights @ (transform / (u**2 + 0.25))


def one_step(model, length, points=64):
    """The states after a step from the start, on a product rule for two normals; the normals; and the weights."""
    forward = (
        Problem(model=model, maturity=length, terminal=0).equation.derived(Simulation).forward(np.array([0.0, length]))
    )
    scores = np.linspace(-8, 8, points)
    normals = np.array(np.meshgrid(scores, scores)).reshape(2, -1)
    assert normals.shape[1] % BLOCK == 0
    weights = np.exp(-(normals**2).sum(axis=0) / 2)
    later = States(forward, 1, States.at_start(forward, normals.shape[1]).moved(normals))
    return later.x, normals, weights / weights.sum()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"variance": 0},
        {"variance": 2},
        {"correlation": 0.6},
        {"correlation": -1},
        {"vol_of_variance": 0},
        {"vol_of_variance": 1e-9},
        {"mean_reversion": 0},
        {"mean_reversion": 200},
    ],
    ids=str,
)
def test_a_heston_step_has_the_exact_forward_and_moments_of_the_variance(changes):
    given, h = LONG | changes, 0.25
    (price, variance), _, weights = one_step(Heston(spot=1, drift=0.07, dividend=0.02, **given), h, 512)
    kappa, theta, xi = given["mean_reversion"], given["long_variance"], given["vol_of_variance"]

    def mean(t):
        return theta + (given["variance"] - theta) * math.exp(-kappa * t)

    spread = quad(lambda t: xi**2 * mean(t) * math.exp(-2 * kappa * (h - t)), 0, h)[0]
    assert variance.min() >= 0
    assert weights @ price == pytest.approx(math.exp(0.05 * h), abs=1e-5)
    assert weights @ variance == pytest.approx(mean(h), rel=1e-3)
    assert weights @ (variance - mean(h)) ** 2 == pytest.approx(spread, rel=1e-3, abs=1e-15)


def test_the_normals_of_a_short_heston_step_are_the_increments_of_w():
    h = 1e-4
    x, normals, weights = one_step(Heston(spot=1, **LONG), h)
    sigma = 0.2 * np.array([[1, 0], [-0.9, math.sqrt(0.19)]])
    assert (x * weights) @ normals.T / math.sqrt(h) == pytest.approx(sigma, abs=2e-4)


@pytest.mark.parametrize(
    ("tol", "sequence"),
    [(0.4, "philox"), pytest.param(0.05, "philox", marks=SLOW), pytest.param(0.3, "sobol", marks=SLOW)],
)
def test_heston_far_from_the_feller_condition(tol, sequence):
    problem = Problem(model=Heston(spot=100, **LONG), maturity=10, terminal="max(x[0] - 100, 0)")
    found = solve(problem, "regression", tol=tol, seed=1, sequence=sequence)
    assert abs(found.value - 13.08467) <= ALLOWANCE * found.error  # Andersen (2008), case I.
    assert found.diagnostics["steps"] < 300
    up, down = (heston_call(spot, 100, 10, 0, *LONG.values()) for spot in (100.5, 99.5))
    assert found.delta[0] == pytest.approx(up - down, abs=0.02 + tol / 4)


@pytest.mark.parametrize(("method", "tol"), [("regression", 0.1), pytest.param("nested", 0.3, marks=SLOW)])
def test_heston_that_changes_in_time(method, tol):
    model = Heston(
        spot=100,
        variance=0.04,
        mean_reversion="1 + t",
        long_variance="where(t < 0.3, 0.02, 0.12)",
        vol_of_variance="0.3 + 0.5*t",
        correlation="-0.8*t",
    )
    exact = timed_heston_call(1, lambda t: (1 + t, 0.02 if t < 0.3 else 0.12, 0.3 + 0.5 * t, -0.8 * t))
    found = solve(Problem(model=model, maturity=1, terminal="max(x[0] - 100, 0)"), method, tol=tol, seed=1)
    assert abs(found.value - exact) <= ALLOWANCE * found.error


@SLOW
def test_a_driver_of_z_moves_the_drift_of_hestons_variance():
    # sqrt(v) z[1] adds xi sqrt(1 - rho^2) v = 0.4 v to the drift of the variance.
    model = Heston(spot=100, variance=0.04, mean_reversion=1, long_variance=0.04, vol_of_variance=0.5, correlation=-0.6)
    problem = Problem(model=model, maturity=1, terminal="max(x[0] - 100, 0)", driver="sqrt(x[1])*z[1]")
    found = solve(problem, "regression", tol=0.08, seed=1)
    assert abs(found.value - heston_call(100, 100, 1, 0, 0.04, 0.6, 0.04 / 0.6, 0.5, -0.6)) <= ALLOWANCE * found.error


def test_a_step_of_an_sde_misses_its_moments_only_at_third_order():
    model = SDE(start=[1, 2], drift=["0.3*t*x[0]", "-0.5*x[1]"], diffusion=[["0.4*x[0]", 0], ["0.2*x[1]", "0.3*x[1]"]])

    def miss(h):
        x, _, weights = one_step(model, h)
        return weights @ (x[0] ** 2 * x[1]) - 2 * math.exp(0.3 * h**2 + (0.16 - 0.5 + 0.16) * h)

    assert 6 < miss(0.02) / miss(0.01) < 10


def test_an_asian_call_takes_few_steps():
    model = SDE(start=[2, 0], drift=["0.05*x[0]", "x[0]"], diffusion=["0.5*x[0]", 0])
    problem = Problem(model=model, maturity=1, terminal="max(x[1] - 2, 0)", driver="-0.05*y")
    found = solve(problem, "regression", tol=0.002, seed=1, budget=4e8)
    assert abs(found.value - 0.2464157) <= ALLOWANCE * found.error  # Linetsky's eigenfunction expansion.
    assert found.diagnostics["steps"] <= 32


@pytest.mark.parametrize("width", [1 / 365, 1e-6, 1e-9])
def test_a_gaussian_step_integrates_a_short_window(width):
    window = f"where(0.3 <= t < 0.3 + {width}, 1/{width}, 0)"
    model = BlackScholes(
        spot=[1, 1], volatility=[f"sqrt(0.04 + 0.05*{window})", 0.2], dividend=f"0.02*{window}", correlation="t/2"
    )
    forward = Problem(model=model, maturity=1, terminal=0).equation.derived(Simulation).forward(np.array([0.0, 1.0]))
    covariance = 0.01 + (0.15 + width / 4) * 0.2 * width * (math.sqrt(0.04 + 0.05 / width) - 0.2)
    assert forward.shifts[0] == pytest.approx([-0.065, -0.04], rel=1e-4 if width < 1e-6 else 1e-6)
    assert forward.scales[0] == pytest.approx([0.3, 0.2], rel=1e-4 if width < 1e-6 else 1e-6)
    assert forward.factors[0, 1, 0] * 0.06 == pytest.approx(covariance, rel=1e-4)


def stopped(where):
    """A call that pays nothing once the price is at 120, and a price that moves only `where` this holds."""
    model = SDE(start=100, drift=f"where({where}, 0.05*x, 0)", diffusion=f"where({where}, 0.2*x, 0)")
    return Problem(model=model, maturity=1, terminal="where(x < 120, max(x - 100, 0), 0)", driver="-0.05*y")


@pytest.mark.parametrize("method", ["regression", "stratified", pytest.param("nested", marks=SLOW)])
def test_the_error_allows_for_a_barrier_that_paths_cross_unseen(method):
    found = solve(stopped("x < 120"), method, seed=1, budget=1e8)
    assert not found.omits
    assert abs(found.value - 1.1760654) <= found.error  # The formula for an up-and-out call.


@pytest.mark.parametrize("band", ["abs(x - 120.001) > 0.001", "(x < 120) + (x > 120.01)"])
def test_a_band_that_paths_step_over_is_said_to_be_omitted(band):
    found = solve(stopped(band), "regression", seed=1, budget=1e7)
    assert found.omits == ("time",)
    assert "band of x" in str(found)


def test_no_tolerance_passes_on_a_band_that_paths_step_over():
    with pytest.raises(ToleranceError, match="band of x"):
        solve(stopped("(x < 120) + (x > 120.01)"), "regression", seed=1, tol=5, budget=1e7)


@pytest.mark.parametrize("payoff", ["abs(x - 1) < 0.001", "max(1 - 1000 * abs(x - 1), 0)", "exp(-1e6 * (x - 1)**2)"])
def test_a_narrow_peak_of_an_american_payoff_is_in_the_error(payoff):
    problem = Problem(model=Brownian(), maturity=1, terminal=payoff, exercise=Exercise("american"))
    with pytest.raises(ToleranceError, match="payoff peaks") as caught:
        solve(problem, "regression", seed=2, tol=0.02, budget=1e7)
    found = caught.value.solution
    assert abs(found.value - math.erfc(math.sqrt(0.5))) <= found.error  # The chance that W reaches 1.


@SLOW
def test_the_error_allows_for_a_wall_that_absorbs():
    diffusion = [["x[1]*sqrt(x[0])", 0], ["-0.48*x[1]", "0.64*x[1]"]]
    model = SDE(start=[0.07, 0.4], lower=0, diffusion=diffusion)
    found = solve(Problem(model=model, maturity=10, terminal="max(x[0] - 0.07, 0)"), "regression", seed=1)
    assert abs(found.value - 0.046586) <= found.error  # SABR, from BENCHOP-SLV.


@pytest.mark.slow
def test_a_diverged_fit_advises_the_method_that_works():
    problem = Problem(model=BlackScholes(spot=1, volatility=0.4), maturity=1, terminal="1e5*x", driver="-y*abs(y)/x")
    with pytest.raises(SolverError, match="use method fd"):
        solve(problem, "regression", seed=1, budget=1e7)
    found = solve(problem, "fd", tol=1e-4)
    assert abs(found.value - 1 / (1 + 1e-5)) <= found.error  # u = x / (1e-5 + T - t).


@pytest.mark.parametrize("turning", [8, pytest.param(12, marks=pytest.mark.slow)])
def test_coarse_levels_do_not_agree_by_both_missing_a_strike(turning):
    """The state turns about the origin, and a few stable steps leave it many deviations out of phase."""
    drift, noise = np.array([[-0.5, turning], [-turning, -0.5]]), np.array([[0.1, 0], [0.05, 0.04]])
    blocks = expm(np.block([[-drift, noise @ noise.T], [0 * drift, drift.T]]))  # Van Loan (1978).
    flow = blocks[2:, 2:].T
    strike = flow[0] @ [1, 0.5] + 0.3 * math.sqrt((flow @ blocks[:2, 2:])[0, 0])
    rows = [f"{a}*x[0] + {b}*x[1]" for a, b in drift]
    model = SDE(start=[1, 0.5], drift=rows, diffusion=noise.tolist())
    found = solve(Problem(model=model, maturity=1, terminal=f"x[0] > {strike}"), "regression", tol=0.05, seed=1)
    assert abs(found.value - 0.5 * math.erfc(0.3 / math.sqrt(2))) <= found.error
