"""Fitted values along paths, and their errors, against closed forms, quadrature and one-dimensional inductions."""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fdbsde
from fdbsde import Barrier, Event, Exercise
from fdbsde.errors import UnsupportedError
from mc.netting.fitted import FittedValue
from validation import many_assets as cases
from validation.many_assets import Market, figures

# As shares of the maturity: the start, between steps, around dates, and ever closer to maturity.
TIMES = [1e-9, 0.01, 0.18, 0.25 + 2e-9, 0.41, 0.499, 0.5 + 2e-9, 0.62, 0.83, 0.97, 0.995, 0.9999]
CASES = {
    "call 5": lambda: cases.geometric_option(Market(5)),
    "put 20": lambda: cases.geometric_option(Market(20), sign=-1),
    "call 50": lambda: cases.geometric_option(Market(50)),
    "bachelier": lambda: cases.normal_basket(8),
    "sde": lambda: cases.normal_basket(5, reversion=1.0),
    "max-call": lambda: cases.max_call(Market(5, correlation=0.0)),
    "sum of calls": lambda: cases.sum_of_calls(Market(10)),
    "two calls": lambda: cases.two_calls(Market(5)),
    "digital": lambda: cases.digital(Market(10)),
    "coupons": lambda: cases.digital_coupons(Market(5)),
    "more dates than are measured": lambda: cases.digital_coupons(Market(5, maturity=5), count=60),
    "bermudan": lambda: cases.bermudan_put(Market(5)),
    "dated knock-out": lambda: cases.dated_knock_out(Market(5)),
    "knock-out": lambda: cases.down_and_out_call(Market(5)),
    "funding": lambda: cases.funded_call(Market(5)),
    "borrowing": lambda: cases.borrowing_call(Market(5, correlation=0.0, drift=0.15)),
    "jumps": lambda: cases.call_with_jumps(Market(5)),
}


@functools.cache
def fitted(name, accuracy):
    case = CASES[name]()
    return case, FittedValue(case.problem, accuracy, seed=1)


def check_errors(name, accuracy, most):
    """The errors cover each figure at nearly all times, and their mean is at `most` a share of the value."""
    case, fit = fitted(name, accuracy)
    found = [figures(case, fit, share * case.problem.equation.maturity) for share in TIMES]
    for figure in found[0]:
        _, misses, reported = np.array([each[figure] for each in found]).T
        assert np.sum(misses > reported) <= 2, figure
        assert np.all(misses <= 2 * reported + 1e-12), figure
    sizes, _, errors = np.array([each["all"] for each in found]).T
    assert np.median(errors) < most * sizes.max()
    # `today` has a 95% error, so one and a half of it leave a chance of 0.3%. The truth is the mean an instant later.
    assert abs(fit.today[0] - found[0]["epe"].true) <= 1.5 * fit.today[1]


@pytest.mark.parametrize("name", ["call 5", "bermudan", "max-call", "funding"])
def test_a_rough_fit_has_true_errors(name):
    check_errors(name, accuracy=0.06, most=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_usual_accuracy_has_true_errors(name):
    check_errors(name, accuracy=0.01, most=0.01)


@pytest.mark.parametrize("name", ["bermudan", pytest.param("two calls", marks=pytest.mark.slow)])
def test_a_reading_depends_only_on_its_own_time_and_state(name):
    case, fit = fitted(name, 0.06 if name == "bermudan" else 0.01)
    x = case.states(0.5, 9000, np.random.default_rng(2))
    jobs = [(t, part) for t in TIMES for part in (slice(0, 1), slice(700, 1001), slice(8999, None))]
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda job: fit.read(job[0], x[:, job[1]]), jobs))
    for (t, part), found in zip(jobs, parts, strict=True):
        np.testing.assert_array_equal(found, np.array(fit.read(t, x))[:, part])


def test_a_seed_gives_the_same_fit_on_any_number_of_threads(monkeypatch):
    case, fit = fitted("call 5", 0.06)
    monkeypatch.setenv("FDBSDE_THREADS", "3")
    again, x = FittedValue(case.problem, 0.06, seed=1), case.states(0.3, 100, np.random.default_rng(2))
    assert again.today == fit.today
    np.testing.assert_array_equal(again.read(0.3, x), fit.read(0.3, x))


def test_errors_hold_on_wider_states():
    case, fit = fitted("call 5", 0.06)
    x = case.states(0.9, 8192, np.random.default_rng(2))
    (values, errors), truth = fit.read(0.4, x), case.truth(0.4, x)
    for region in (values < np.quantile(values, 0.01), values > np.quantile(values, 0.99)):
        assert np.abs(values - truth)[region].mean() < errors[region].mean()


def test_today_has_what_is_paid_at_once_and_a_reading_does_not():
    case = CASES["call 5"]()
    fit = FittedValue(dataclasses.replace(case.problem, events=[Event([0, 0.5], pays=2)]), 0.3, seed=1)
    x = np.full((5, 1), 100.0)
    waiting = case.truth(0, x).item() + 2 * np.exp(-cases.RATE / 2)
    assert fit.today[0] == pytest.approx(waiting + 2, abs=2 * fit.today[1])
    for t, truth in [(0, waiting), (0.5 - 2e-9, case.truth(0.5, x).item() + 2), (0.5, case.truth(0.5, x).item())]:
        values, errors = fit.read(t, x)
        assert values.item() == pytest.approx(truth, abs=2 * errors.item())


@pytest.mark.parametrize("amount", [0, 3])
def test_a_certain_payment_has_nearly_no_error(amount):
    problem = dataclasses.replace(CASES["call 5"]().problem, terminal=amount)
    values, errors = FittedValue(problem, 0.06, seed=1).read(0.4, Market(5).states(0.4, 50, np.random.default_rng(2)))
    assert np.all(np.abs(values - amount * np.exp(-cases.RATE * 0.6)) <= errors)
    assert errors.max() < 1e-3


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"exercise": Exercise("american")}, "American"),
        ({"events": [Event(2, state="0.9*x")]}, "moves the state"),
        ({"barrier": Barrier(upper=130, on="mean(x)", kind="in")}, "knock-in"),
        ({"modes": {"regime": fdbsde.Mode(count=2)}}, "modes"),
        ({"maturity": 0}, "maturity of 0"),
    ],
)
def test_what_cannot_be_fitted_is_refused(terms, cause):
    with pytest.raises(UnsupportedError, match=cause):
        FittedValue(dataclasses.replace(CASES["call 5"]().problem, **terms), 0.01, seed=1)
