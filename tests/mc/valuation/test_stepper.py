"""The stepper: its law at a barrier, and the agreement of its compiled and its NumPy form."""

import dataclasses

import numpy as np
import pytest
from scipy.special import ndtr

from fdbsde import Barrier, Brownian, Event, Margin, MertonJumps, Problem, Regression
from mc.engine.devices import CPU
from mc.engine.philox import BLOCK, Stream
from mc.engine.simulation import Simulation
from mc.engine.states import States
from mc.valuation.arrays import PathStep, point_at
from mc.valuation.defects import path_values
from mc.valuation.fitted import Fitted, FitValues, Regressor
from mc.valuation.samplers import MEAN, DriftedPaths, WeightedPaths

MARGIN = Margin(rate=0.05, spread=0.5, level=0.99, period=0.1, reference="exogenous")


class InNumpy(Regressor):
    def __init__(self, function):
        self.function = function

    def __call__(self, states):
        return self.function(states)


def fit_of(problem, steps=40):
    return Regression(steps=steps).families(problem.equation.derived(Simulation), 1)[0].design(0, 1024).fit(0)


def test_the_bridge_has_the_law_of_the_first_touch():
    problem = Problem(model=Brownian(), maturity=1, terminal=0, barrier=Barrier(lower=-0.7, rebate="t"))
    line = InNumpy(lambda states: FitValues.from_slope(states, states.raw[0], np.ones_like(states.raw)))
    fitted = Fitted.on(problem.equation.derived(Simulation), np.array([0.0, 1.0]), line)
    ends = np.linspace(-8, 8, 256 * BLOCK)
    weights = np.exp(-(ends**2) / 2) / np.exp(-(ends**2) / 2).sum()
    found = PathStep(fitted, point_at(fitted, States.at_start(fitted.forward, len(ends)))).take(ends[None])
    assert weights @ found.survival == pytest.approx(2 * ndtr(0.7) - 1, abs=1e-6)
    # Stopped at the touch, W is a martingale, and so is W^2 - t. The rebate is the time of the touch.
    touched, lived = 1 - weights @ found.survival, weights @ (found.survival + found.rebate)
    assert weights @ (found.survival * ends**2) + 0.49 * touched == pytest.approx(lived, abs=1e-6)
    assert found.gains == pytest.approx(found.survival * ends - 0.7 * (1 - found.survival), abs=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        {"driver": "0.3*abs(z) - 0.05*max(y, 0) + 0.01*x*abs(grad)", "dates": 4},
        {"driver": MARGIN, "barrier": Barrier(lower=85, upper=150, rebate="0.01*x"), "dates": "american"},
        {
            "driver": "0.3*abs(z)",
            "barrier": Barrier(lower=80, rebate=1),
            "events": [Event([0.5], state="0.9*x", pays="0.01*x")],
            "jumps": MertonJumps(intensity=1, mean=-0.1, deviation=0.2),
        },
    ],
    ids=["drifted", "margin-and-barrier", "events-and-jumps"],
)
def test_a_fit_has_the_same_defects_in_the_kernel_and_through_numpy(option, terms):
    fitted = fit_of(option(**terms))
    compiled = path_values(fitted, Stream(1, 2), range(2))
    through_numpy = dataclasses.replace(fitted, regressor=InNumpy(fitted.regressor))
    assert compiled.std() > 0.01
    assert path_values(through_numpy, Stream(1, 2), range(2)) == pytest.approx(compiled, abs=1e-9)


def test_weighted_and_drifted_paths_agree_where_the_driver_has_no_slope(option):
    fitted = fit_of(option(driver="0.01*x - 0.05*y", dates=4), steps=8)
    weighted, drifted = (
        each.sums(fitted, Stream(1, 2), range(4), CPU, 8) for each in (WeightedPaths(), DriftedPaths())
    )
    assert weighted[MEAN] == pytest.approx(drifted[MEAN], abs=1e-10)
