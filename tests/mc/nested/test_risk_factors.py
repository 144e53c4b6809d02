"""A fit sees each coordinate that reaches the value, and `risk` does not pass in silence over one that it lacks."""

import numpy as np
import pytest

import fdbsde
from fdbsde import SDE, Barrier, Brownian, Event, Exercise, Problem
from mc.fits import feature_sets, features
from mc.fits.bases import Features
from mc.fits.dependence import dependence
from validation.cross import ALLOWANCE
from validation.greeks.risk import means_of
from validation.nested import factors

SLOW = pytest.mark.slow
TAILS = ("value_at_risk", "initial_margin")


def one_swap():
    return factors.swaps([(0.5, 10, 1000.0)])


def study(position, dates):
    """The study, and by quantity its miss and the truth."""
    risk = fdbsde.risk(position.problem, dates=dates, paths=16, seed=1)
    truths = factors.revalued(position, risk)
    return risk, {name: np.abs(means_of(risk)[name] - truth) for name, truth in truths.items()}, truths


def keep_only(monkeypatch, kept):
    def blind(equation):
        return Features([features.coordinates(equation)[k] for k in kept], [], equation)

    monkeypatch.setattr(feature_sets, "ranked", blind)
    monkeypatch.setattr(feature_sets, "helpful", blind)


@pytest.mark.parametrize(
    ("position", "dates", "widest"),
    [
        (one_swap, [0, 2.6], 0.1),
        pytest.param(factors.fifteen_swaps, [0, 2.5], 0.1, marks=SLOW),
        pytest.param(factors.late_multiplier, [0.9], 0.1, marks=SLOW),
        pytest.param(lambda: factors.discounted(12, coupon=50), 2, 0.05, marks=SLOW),
        pytest.param(lambda: factors.discounted(12, coupon=0), 2, 0.2, marks=SLOW),
        pytest.param(lambda: factors.through_another(8, "drift", coupon=1), 1, 0.05, marks=SLOW),
        pytest.param(lambda: factors.through_another(8, "drift", coupon=0), 2, 0.1, marks=SLOW),
        pytest.param(lambda: factors.through_another(8, "volatility", coupon=1), 2, 0.2, marks=SLOW),
    ],
)
def test_the_margin_follows_a_coordinate_that_the_payoffs_hide(position, dates, widest):
    risk, misses, truths = study(position(), dates)
    assert not risk.notes
    for name, miss in misses.items():
        assert (miss <= ALLOWANCE * risk.bias[name]).all()
    for name in TAILS:
        assert (risk.bias[name] <= widest * truths[name]).all()


@pytest.mark.parametrize(
    ("position", "kept", "lacking"),
    [
        (one_swap, [0], 1),
        pytest.param(lambda: factors.discounted(12, coupon=50), range(8), 11, marks=SLOW),
        pytest.param(lambda: factors.through_another(8, "drift", coupon=1), [0], 7, marks=SLOW),
        pytest.param(lambda: factors.through_another(8, "volatility", coupon=0), [0], 7, marks=SLOW),
    ],
)
def test_a_coordinate_that_the_fit_lacks_is_named(position, kept, lacking, monkeypatch):
    keep_only(monkeypatch, kept)
    risk, misses, _ = study(position(), 2)
    assert risk.notes[0].endswith(f"moves with x[{lacking}]")
    assert risk.notes[0] in str(risk)
    assert np.isfinite(risk.bias["value"]).all()
    for name in TAILS:
        assert np.isnan(risk.bias[name][0])
        assert not (misses[name] > risk.bias[name]).any()


@SLOW
def test_a_lacking_coordinate_that_sets_the_sign_of_the_losses_is_covered_or_withheld(monkeypatch):
    keep_only(monkeypatch, [0])
    risk, misses, truths = study(factors.late_multiplier(), [0.81, 0.9])
    for name in TAILS:
        assert (misses[name] > 0.1 * truths[name]).any()
        assert not (misses[name] > risk.bias[name]).any()


@SLOW
def test_regression_hedges_swaps_with_the_short_rate():
    position = factors.swaps([(0.25, 12, 300.0), (0.5, 10, 500.0), (1.0, 4, -200.0)])
    found = fdbsde.solve(position.problem, "regression", paths=4096, seed=1)
    assert abs(found.value - position.u(0, position.problem.equation.dynamics.start)) <= ALLOWANCE * found.error
    assert found.error < 0.2


def _with_drift(drift):
    return SDE(start=[0.0] * 8, drift=[*drift, *[0] * (8 - len(drift))], diffusion=np.eye(8).tolist())


@pytest.mark.parametrize(
    ("keys", "named", "on_all"),
    [
        ({}, [0], False),
        ({"driver": "-x[5]*y"}, [0, 5], False),
        ({"exercise": Exercise(2, payoff="x[3]")}, [0, 3], False),
        ({"barrier": Barrier(on="x[4]", upper=1)}, [0, 4], False),
        ({"events": [Event([0.5], pays="x[2]", state=["x[6]", *[0] * 6, "x[1]"])]}, [0, 2, 6], False),
        ({"model": _with_drift(["x[1]", "x[7]", "x[3]"])}, [0, 1, 7], False),
        ({"model": _with_drift(["mean(x)"])}, [0], True),
    ],
)
def test_the_coordinates_that_reach_the_value(keys, named, on_all):
    problem = Problem(**{"model": Brownian(dimension=8), "maturity": 1, "terminal": "x[0]"} | keys)
    assert dependence(problem.equation)[:2] == (named, on_all)
