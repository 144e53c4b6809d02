"""Systems that are plain problems in another form."""

import dataclasses

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fdbsde import BlackScholes, Discount, Event, Exercise, Funding, Mode, Problem, solve
from validation import exact

TOL = 1e-3
DATES = st.integers(1, 8)


@st.composite
def options(draw):
    rate = draw(st.floats(0.01, 0.1))
    parameters = {"K": draw(st.floats(80, 120)), "sign": draw(st.sampled_from([-1, 1]))}
    return Problem(
        model=BlackScholes(spot=100, drift=rate, dividend=0.03, volatility=draw(st.floats(0.1, 0.5))),
        maturity=draw(st.floats(0.2, 2)),
        terminal="max(sign*(x - K), 0)",
        driver=Discount(rate=rate),
        parameters=parameters,
    )


def swing(option, rights, dates):
    use = Event(dates, choose={"use": [0, 1]}, pays="use*sign*(x - K)", modes={"rights": "rights - use"})
    return dataclasses.replace(option, terminal=0, modes={"rights": Mode(count=rights + 1, start=rights)}, events=[use])


def assert_same_value(system, plain):
    first, second = solve(system, "fd", tol=TOL), solve(plain, "fd", tol=TOL / 10)
    assert abs(first.value - second.value) <= first.error + second.error


@settings(max_examples=12)
@given(options(), DATES)
def test_one_right_is_a_bermudan(option, dates):
    assert_same_value(swing(option, 1, dates), dataclasses.replace(option, exercise=Exercise(dates)))


@settings(max_examples=12)
@given(options(), DATES, st.integers(0, 2))
def test_as_many_rights_as_dates_is_a_strip_of_europeans(option, dates, spare):
    model, sign, strike = option.model, option.parameters["sign"], option.parameters["K"]
    strip = sum(
        exact.black_scholes(sign, 100, strike, time, model.drift, model.volatility, model.dividend)[0]
        for time in option.maturity * np.arange(1, dates + 1) / dates
    )
    found = solve(swing(option, dates + spare, dates), "fd", tol=TOL)
    assert abs(found.value - strip) <= found.error


@settings(max_examples=16)
@given(
    options(),
    st.lists(st.sampled_from([0, 0.5, 20, 1e4]), min_size=9, max_size=9),
    st.sampled_from([None, Exercise(3), Exercise("american")]),
    st.booleans(),
)
def test_equal_regimes_are_none(option, rates, exercise, is_funded):
    driver = Funding(lend=0.02, borrow=0.06) if is_funded else option.driver
    plain = dataclasses.replace(option, exercise=exercise, driver=driver)
    system = dataclasses.replace(
        plain,
        model=dataclasses.replace(plain.model, volatility="vol[regime]"),
        parameters={**plain.parameters, "vol": [plain.model.volatility] * 3},
        modes={"regime": Mode(count=3, start=1, intensities=np.reshape(rates, (3, 3)).tolist())},
    )
    assert_same_value(system, plain)
