"""The bias of `risk` against exact revaluation, and the error of the delta of `nested` against closed forms."""

import json
import math

import numpy as np
import pytest

import fdbsde
from fdbsde import Brownian, Problem, SolverError, solve
from fdbsde.cli import main
from mc.nested.risk import bias
from validation.cross import ALLOWANCE
from validation.greeks import risk as known
from validation.greeks.cases import random_case
from validation.nested import margin

SLOW = pytest.mark.slow


def check(risk, truths, widest):
    """The bias covers each miss, and is little more than it."""
    for name, truth in truths.items():
        miss = np.abs(known.means_of(risk)[name] - truth)
        assert (miss <= ALLOWANCE * risk.bias[name]).all()
        assert (risk.bias[name] <= 1.5 * miss + widest * np.abs(truth)).all()


@pytest.mark.parametrize(
    ("position", "options"),
    [
        (known.call, {}),
        (known.call, {"degree": 1}),
        (known.call, {"inner": 16}),
        pytest.param(lambda: known.call(side="buyer"), {}, marks=SLOW),
        pytest.param(known.funded_call, {}, marks=SLOW),
        pytest.param(known.general_call, {}, marks=SLOW),
        pytest.param(known.knock_out, {}, marks=SLOW),
        pytest.param(known.bermudan_put, {}, marks=SLOW),
    ],
)
def test_the_bias_sees_the_fit_and_the_inner_noise(position, options):
    position = position()
    risk = fdbsde.risk(position.problem, dates=4, paths=32, seed=1, **options)
    check(risk, known.revalued(position, risk), 0.25 if "inner" in options else 0.1)


@SLOW
def test_the_bias_of_a_book_of_options_is_not_lost_in_the_noise_of_its_revaluation():
    risk = fdbsde.risk(margin.puts(10), dates=2, paths=16, seed=1)
    check(risk, known.revalued_puts(risk), 0.05)


@SLOW
def test_the_bias_of_a_functional_and_of_the_exposure_of_a_value_of_either_sign():
    problem = Problem(model=Brownian(drift=1, volatility=2), maturity=1, terminal="x", driver="-z/2")
    risk = fdbsde.risk(problem, period=0.25, dates=4, functional="y**2", paths=64, seed=1)
    left, x = 1 - risk.times, risk.states[..., 0]
    # The study's last step takes its left end, which costs 0.125.
    miss = np.abs(risk.functional.mean(axis=1) - (x**2).mean(axis=1) * left - 2 * left**2)
    assert (miss <= ALLOWANCE * risk.bias["functional"]).all()
    assert risk.bias["functional"].max() < 0.4
    assert risk.bias["exposure"].max() < 0.05


def test_the_bias_is_in_the_text_the_json_and_the_plot(capsys):
    words = ["risk", "call", "--dates", "2", "--level", "0.9", "--seed", "1", "--option", "paths=8"]
    risk = fdbsde.risk(fdbsde.load("call"), dates=2, level=0.9, seed=1, paths=8)
    assert main([*words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["initial_margin_bias"] == risk.bias["initial_margin"].tolist()
    assert main([*words, "--text"]) == 0
    assert f"{risk.bias['value'][1]:.1e}" in capsys.readouterr().out.splitlines()[3]
    assert "bias" in risk.plot().axes[0].get_legend_handles_labels()[1]


def test_a_bias_that_is_not_estimated_is_no_number(monkeypatch):
    def fail(recipe):
        raise SolverError("it blew up")

    monkeypatch.setattr(bias, "Revaluation", fail)
    problem, keys = fdbsde.load("call"), {"dates": 2, "level": 0.9, "seed": 1, "paths": 8}
    failed, skipped = fdbsde.risk(problem, **keys), fdbsde.risk(problem, estimate_error=False, **keys)
    assert "it blew up" in str(failed)
    assert not skipped.notes
    assert failed.to_csv() == skipped.to_csv()
    assert failed.to_dict()["value_bias"] == [None, None]


@pytest.mark.parametrize(
    ("position", "widest"),
    [
        (known.call, 0.01),
        (known.funded_call, 0.15),
        pytest.param(known.general_call, 0.3, marks=SLOW),
        pytest.param(lambda: known.cole_hopf(20), 0.6, marks=SLOW),
    ],
)
def test_the_error_of_delta(position, widest):
    position = position()
    found, truth = solve(position.problem, "nested", seed=1, budget=1e7), known.exact_delta(position)
    assert (np.abs(found.delta - truth) <= ALLOWANCE * found.delta_error).all()
    assert (found.delta_error < widest * truth).all()


def test_delta_has_no_error_where_its_bias_is_not_measured():
    found = solve(known.funded_call().problem, "nested", seed=1, paths=16, steps=2)
    assert math.isnan(found.delta_error[0])


@SLOW
@pytest.mark.parametrize("seed", [5, 33, 47, 74])
def test_steps_that_pass_over_the_exercise_boundary_give_no_sure_delta(seed):
    case = random_case(seed)
    found = solve(case.problem, "nested", seed=seed, budget=1e8)
    assert case.problem.equation.american
    assert np.isnan(found.delta[0]) or abs(found.delta[0] - case.delta[0]) <= found.delta_error[0]
