import math

import pytest

from fdbsde import SDE, BlackScholes, Exercise, Heston, Problem, Regression, solve
from mc.engine.devices import CPU
from mc.engine.philox import Stream, purpose
from mc.engine.sampling import SHARE
from mc.engine.simulation import Simulation
from mc.valuation import samplers
from mc.valuation.hedging import best_share
from validation.cross import ALLOWANCE
from validation.exact import black_scholes, heston_call

ROOT = "sqrt(x[1])"
HEAVY = {
    "heston": Heston(
        spot=100, variance=0.04, mean_reversion=0.5, long_variance=0.04, vol_of_variance=1, correlation=0.3
    ),
    "sde": SDE(
        start=[100, 0.04],
        drift=[0, "0.02 - x[1]/2"],
        diffusion=[[f"x[0]*{ROOT}", 0], [f"0.3*{ROOT}", f"sqrt(0.91)*{ROOT}"]],
    ),
}


@pytest.mark.parametrize(("model", "sequence"), [("heston", "sobol"), ("sde", "philox")])
def test_a_hedge_adds_no_variance_on_heavy_tails(model, sequence):
    problem = Problem(model=HEAVY[model], maturity=5, terminal="max(100 - x[0], 0)")
    found = solve(problem, "regression", seed=1, steps=64, paths=2**14, training=2**11, sequence=sequence)
    # Whatever lies between 0 and 100, with a mean near 12, has a deviation below 34.
    assert found.error < 2 * 34 / math.sqrt(2**14)
    # At the money and without interest, a put is worth the call. The steps of the `sde` leave a bias of 3%.
    assert found.value == pytest.approx(heston_call(100, 100, 5, 0, 0.04, 0.5, 0.04, 1, 0.3), abs=0.8)


@pytest.mark.parametrize(("least", "share"), [(0.9, 1), (0.4, 0.4), (-1, 0)])
def test_the_share_of_least_variance(least, share):
    assert best_share(lambda held: 3 + (held - least) ** 2) == pytest.approx(share)


@pytest.mark.parametrize("exercise", [None, Exercise(4)])
def test_one_run_gives_the_variance_of_every_share(monkeypatch, exercise):
    model = BlackScholes(spot=100, volatility=0.2)
    problem = Problem(model=model, maturity=1, terminal="max(100 - x, 0)", driver="0.5*abs(z)", exercise=exercise)
    fitted = Regression(steps=8).families(problem.equation.derived(Simulation), 1)[0].design(1, 2048).fit(0)
    shares, stream, paths, variances = (0.0, 0.3, 1.0), Stream(1, purpose(SHARE)), samplers.WeightedPaths(), []
    for share in shares:
        means = paths.sums(fitted.holding(share), stream, range(4), CPU, 8) / 4
        variances.append(means[samplers.PATH_SQUARE] - means[samplers.MEAN] ** 2)
    monkeypatch.setattr(samplers, "best_share", lambda variance_with: list(map(variance_with, shares)))
    assert variances[0] > 3 * variances[2]
    assert paths.best_share(fitted, stream, 4, 8) == pytest.approx(variances, rel=1e-10)


def test_a_hedge_that_overflows_is_dropped():
    assert best_share(lambda held: math.nan if held else 1.0) == 0


@pytest.mark.parametrize("basis", ["splines", "structured"])
def test_a_part_of_the_hedge_leaves_newtons_step_unbiased(monkeypatch, basis):
    monkeypatch.setattr(samplers, "best_share", lambda variance_with: 0.3)
    # The put falls with x, so the driver lowers the drift by 0.5 times the volatility.
    model = BlackScholes(spot=100, volatility=0.2)
    problem = Problem(model=model, maturity=1, terminal="max(100 - x, 0)", driver="0.5*abs(z)")
    found = solve(problem, "regression", seed=1, steps=32, paths=2**15, replications=1, basis=basis)
    assert abs(found.value - black_scholes(-1, 100 * math.exp(-0.1), 100, 1, 0, 0.2)[0]) <= ALLOWANCE * found.error
