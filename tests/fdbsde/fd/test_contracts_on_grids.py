"""Barriers, events and cancellation in two and three dimensions, against values from elsewhere."""

import math

import numpy as np
import pytest

import fdbsde
from fdbsde import SDE, Barrier, BlackScholes, Cancel, Event, Exercise, Margin, Problem, UnsupportedError, solve
from validation import exact
from validation.hard import planes, trials
from validation.hard.truths import Lognormal

LAW = Lognormal(100, 0.2, 1, 0.05, 0.05)


def assets(dimension, correlation=0.0, **keys):
    model = BlackScholes(spot=100, drift=0.05, volatility=0.2, dimension=dimension, correlation=correlation)
    return Problem(**{"model": model, "maturity": 1, "terminal": "max(x[0] - 100, 0)", "driver": "-0.05*y"} | keys)


def with_sum(**keys):
    model = SDE(start=[100, 0], drift=["0.05*x[0]", 0], diffusion=["0.5*x[0]", 0])
    return Problem(**{"model": model, "maturity": 5, "driver": "-0.05*y"} | keys)


@pytest.mark.slow
def test_the_errors_cover_one_random_contract_of_each_kind():
    found = [trials.trial(seed, "fd", "planes") for seed in range(len(planes.FAMILIES))]
    assert [each for each in found if each.miss > 1 or each.refusal] == []


def test_a_double_no_touch_under_heston():
    keys = {"mean_reversion": 2.58, "long_variance": 0.043, "vol_of_variance": 1, "correlation": -0.36}
    model, barrier = fdbsde.Heston(spot=100, variance=0.114, **keys), Barrier(on="x[0]", lower=50, upper=150)
    found = solve(Problem(model=model, maturity=1, terminal=1, barrier=barrier), "fd", tol=5e-4)
    assert abs(found.value - 0.89983) <= found.error + 2e-4  # BENCHOP-SLV.
    assert found.diagnostics["order"] == pytest.approx(2, abs=0.2)
    assert found.notes == ()


def test_an_asian_call_on_five_fixings():
    fixings = Event(5, state=["x[0]", "x[1] + x[0]"])
    found = solve(with_sum(terminal="max(x[1]/5 - 116.4741, 0)", events=[fixings]), tol=5e-3)
    assert abs(found.value - 26.5780) <= found.error + 1e-4  # Lord.
    assert found.diagnostics["order"] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_barrier_on_each_of_three_axes(axis):
    barrier = Barrier(on=f"log(x[{axis}])", upper=math.log(130))
    found = solve(assets(3, 0.4, terminal=f"max(x[{axis}] - 100, 0)", barrier=barrier), "fd", tol=0.03)
    assert abs(found.value - LAW.knocked_out(lambda x: max(x - 100, 0), [100], 130)) <= found.error


@pytest.mark.parametrize(
    "keys",
    [
        {"driver": "-0.05*y + 0.3*abs(z[0])", "barrier": Barrier(on="x[0]", upper=130, rebate="5*t")},
        {"driver": "-0.05*y - 0.3*abs(z[0])", "barrier": Barrier(on="x[0]", lower=90, kind="in")},
        pytest.param(
            {"driver": "-0.05*y + 4*abs(z[0])", "barrier": Barrier(on="x[0]", upper=150)}, marks=pytest.mark.slow
        ),
        {"barrier": Barrier(on="x[0]", upper="130 - 15*t", kind="in")},
        {"barrier": Barrier(on="x[0]", upper="where(t < 0.5, 140, 125)", lower=80)},
        {"barrier": Barrier(on="x[0]", upper=125), "exercise": Exercise("american")},
        {
            "driver": Margin(rate=0.05, spread=0.5, level=0.99, period=0.1, reference="exogenous"),
            "barrier": Barrier(on="x[0]", lower=90),
        },
        {
            "terminal": "max(100 - x[0], 0)",
            "exercise": Exercise("american"),
            "cancel": Cancel("american", "max(103 - x[0], 0) + 3"),
        },
    ],
)
def test_an_idle_second_asset_changes_nothing(keys):
    line, plane = solve(assets(1, **keys), "fd", tol=2e-3), solve(assets(2, **keys), "fd", tol=0.05)
    assert abs(plane.value - line.value) <= plane.error + line.error
    if "driver" in keys:  # The two would also agree if both ignored it.
        assert abs(line.value - solve(assets(1, **keys | {"driver": 0}), "fd", tol=0.01).value) > 0.2


def test_the_surface_on_both_sides_of_a_barrier():
    barrier = Barrier(on="x[0]", upper=120, rebate="2*t + 0.01*x[0]")
    line, plane = (solve(assets(d, barrier=barrier), "fd", tol=1e-3) for d in (1, 2))
    x = np.array([110, 119, 119.9, 120, 121, 1e4])
    on_line, on_plane = line.at(0.5, x), plane.at(0.5, np.stack([x, 100 + 0 * x], axis=1))
    assert on_plane.u == pytest.approx(on_line.u, abs=5e-3)
    assert on_plane.delta[:, 0] == pytest.approx(on_line.delta[:, 0], abs=5e-3)
    assert (on_plane.u[-1], on_plane.delta[-1, 0], on_plane.theta[-1]) == pytest.approx((101, 0.01, 2))
    assert plane.plot().axes


def test_a_barrier_on_a_clock_ends_the_contract_early():
    model = SDE(start=[100, 0], drift=["0.05*x[0]", 1], diffusion=["0.2*x[0]", 0])
    timer = assets(2, model=model, barrier=Barrier(on="x[1]", upper=0.6, rebate="max(x[0] - 100, 0)"))
    found = solve(timer, "fd", tol=0.1)
    assert abs(found.value - exact.black_scholes(1, 100, 100, 0.6, 0.05, 0.2)[0]) <= found.error


def test_a_count_of_dates_has_the_discrete_arcsine_law():
    count = Event(4, state=["x[0]", "x[1] + (x[0] > 0)"])
    model = SDE(start=[0, 0], diffusion=[1, 0])
    found = solve(Problem(model=model, maturity=1, terminal="x[1] > 1.5", events=[count]), "fd", tol=2e-3)
    assert abs(found.value - (18 + 20 + 35) / 128) <= found.error


def test_a_register_that_lands_on_a_jump_is_refused():
    count = Event(4, state=["x[0]", "x[1] + (x[0] > 100)"])
    with pytest.raises(UnsupportedError, match=r"jumps at x\[1\] = [12],.*between its values"):
        solve(with_sum(terminal="x[1] >= 2", events=[count]), "fd")


def test_a_barrier_on_a_basket_is_refused_by_name():
    with pytest.raises(UnsupportedError, match="only on one coordinate"):
        solve(assets(2, barrier=Barrier(on="x[0] + x[1]", upper=250)), "fd")


def test_a_barrier_that_sweeps_over_the_start_at_once():
    assert trials.trial(10364, "fd", "planes").miss <= 1


def test_one_number_is_not_the_state_of_two_coordinates():
    with pytest.raises(fdbsde.InputError, match=r"events\.state.*one for each"):
        assets(2, events=[Event([0.5], state="x[0] - 2")])


def test_a_register_that_stays_positive_can_be_divided_by():
    model = SDE(start=[100, 100], diffusion=["0.2*x[0]", 0])
    squares = Event(4, state=["x[0]", "x[0]"], pays="log(x[0]/x[1])**2")
    found = solve(Problem(model=model, maturity=1, terminal=0, events=[squares]), "fd", tol=1e-4)
    assert abs(found.value - (0.04 + 0.02**2 / 4)) <= found.error
