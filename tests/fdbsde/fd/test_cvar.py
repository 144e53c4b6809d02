import dataclasses
import math

import pytest
from scipy.integrate import quad
from scipy.stats import norm

import fdbsde
from fdbsde import SDE, BlackScholes, Brownian, Margin, Problem, solve
from validation import exact


@pytest.mark.parametrize(
    ("name", "terminal", "truth"),
    [
        ("margin-call-cvar", None, 2.192735),
        ("margin-call-cvar", "max(K - x, 0)", 1.792007),
        ("margin-butterfly-cvar", None, 0.311439),
    ],
)
def test_independent_values(name, terminal, truth):
    problem = fdbsde.load(name)
    solution = solve(dataclasses.replace(problem, terminal=terminal or problem.terminal), "fd", tol=2e-5)
    assert abs(solution.value - truth) <= solution.error + 1e-5


@pytest.mark.parametrize("side", ["seller", "buyer"])
@pytest.mark.parametrize(
    "model",
    [Brownian(start=1, volatility=2), pytest.param(SDE(start=1, diffusion=2), marks=pytest.mark.slow)],
    ids=["brownian", "sde"],
)
def test_a_linear_payoff_solves_a_delay_equation(model, side):
    # u = x + c(t), and with a period as long as the maturity, -c' = spread (c +/- 2 C sqrt(T - t)).
    driver = Margin(rate=0, spread=0.3, level=0.9, period=1, reference="cvar")
    solution = solve(Problem(model=model, maturity=1, terminal="x", driver=driver, side=side), "fd", tol=1e-2)
    cost = quad(lambda s: 0.6 * exact.normal_cvar(0.9) * math.sqrt(s) * math.exp(0.3 * (1 - s)), 0, 1)[0]
    assert abs(solution.value - 1 - (cost if side == "seller" else -cost)) <= solution.error


@pytest.mark.slow
def test_a_payoff_that_is_not_monotone():
    # To first order in the spread, with u = x^2 + T - t: the worst outcomes of (x + W)^2 lie in a band around 0.
    def margin(x, left):
        radius = exact.brentq(lambda r: norm.cdf((r - x) / left**0.5) - norm.cdf((-r - x) / left**0.5) - 0.2, 0, 20)
        return (
            x * x
            + left
            - quad(lambda s: s * s * exact.normal_density((s - x) / left**0.5), -radius, radius)[0] / (0.2 * left**0.5)
        )

    roots, weights = exact.np.polynomial.legendre.leggauss(10)
    scores, chances = exact.np.polynomial.hermite_e.hermegauss(24)
    slope = sum(
        weight
        * (root + 1)
        / 2
        * chance
        / chances.sum()
        * margin(score * math.sqrt(1 - ((root + 1) / 2) ** 2), ((root + 1) / 2) ** 2)
        for root, weight in zip(roots, weights, strict=True)
        for score, chance in zip(scores, chances, strict=True)
    )
    up, down = (
        solve(
            Problem(
                model=Brownian(),
                maturity=1,
                terminal="x**2",
                driver=Margin(rate=0, spread=spread, level=0.8, period=1, reference="cvar"),
            ),
            "fd",
            tol=1e-6,
        ).value
        for spread in (0.01, -0.01)
    )
    assert (up - down) / 0.02 == pytest.approx(slope, rel=2e-3)


@pytest.mark.slow
def test_an_sde_matches_the_same_model_in_closed_form_with_exercise():
    driver = Margin(rate=0.02, spread=0.1, level=0.95, period=0.1, reference="cvar")
    keys = {"maturity": 1, "terminal": "max(20 - x, 0)", "driver": driver, "exercise": fdbsde.Exercise(2)}
    named = solve(Problem(model=BlackScholes(spot=20, drift=0.06, volatility=0.25), **keys), "fd", tol=1e-4)
    general = solve(Problem(model=SDE(start=20, drift="0.06*x", diffusion="0.25*x"), **keys), "fd", tol=5e-3)
    assert abs(named.value - general.value) <= named.error + general.error
