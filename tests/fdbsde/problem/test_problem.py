import dataclasses
import pickle

import numpy as np
import pytest
from scipy.stats import norm

import fdbsde
from fdbsde import SDE, BlackScholes, Exercise, Heston, InputError, Problem
from fdbsde.formulas.tree import evaluate
from fdbsde.problem.files import examples

X, GRAD, Z, Y = np.array([[90.0], [110.0]]), np.array([[0.5], [0.2]]), np.array([[3.0], [-4.0]]), 60.0
PI, MU = (X * GRAD).ravel(), np.array([0.05, 0.08])
MODEL = BlackScholes(spot=[90, 110], drift=MU, dividend=0.01, volatility=0.2)


def replication(rate):
    return -rate * Y - (MU - rate) @ PI


def f(driver, t=0.0, sign=1, side="seller", model=MODEL):
    problem = Problem(model=model, maturity=1, terminal=0, driver=driver, side=side)
    return evaluate(problem.equation.driver, t=t, x=X, y=sign * Y, z=sign * Z, grad=sign * GRAD).item()


DRIVERS = [
    (fdbsde.Linear(rate=0.03), replication(0.03)),
    (fdbsde.Funding(lend=0.01, borrow=0.06), replication(0.01) + 0.05 * (PI.sum() - Y)),
    (
        fdbsde.DefaultRisk(rate=0.02, recovery=0.25, thresholds=[54, 90], intensities=[0.2, 0.02]),
        -1.2 - 0.75 * 0.17 * Y,
    ),
    (fdbsde.Coherent(rate=0.02, aversion=0.5), -1.2 + 2.5),
    (
        fdbsde.Margin(rate=0.02, spread=0.1, level=0.99, period=0.04),
        replication(0.02) + 0.1 * norm.pdf(norm.ppf(0.99)) / 0.01 * 0.2 * 5,
    ),
]


@pytest.mark.parametrize(("driver", "expected"), DRIVERS)
def test_named_drivers_and_the_buyer(driver, expected):
    assert f(driver) == pytest.approx(expected)
    assert f(driver, sign=-1, side="buyer") == pytest.approx(-expected)


def test_variance_is_not_a_traded_asset():
    model = Heston(spot=90, drift=0.05, variance=0.1, mean_reversion=1, long_variance=0.1, vol_of_variance=0.3)
    assert f(fdbsde.Linear(rate=0.03), model=model) == pytest.approx(-0.03 * Y - 0.02 * PI[0])


@pytest.mark.parametrize("correlation", [0.4, 1, -0.5, [[1, 1, 0.3], [1, 1, 0.3], [0.3, 0.3, 1]], "0.9*t"])
def test_the_diffusion_is_a_lower_root_of_the_covariance_even_when_singular(correlation):
    model = fdbsde.Brownian(volatility=[1, 2, 3], correlation=correlation)
    dynamics = Problem(model=model, maturity=1, terminal=0).equation.dynamics
    root = np.array([[evaluate(entry, t=0.5).item() for entry in row] for row in dynamics.diffusion()])
    assert root @ root.T == pytest.approx(np.outer([1, 2, 3], [1, 2, 3]) * dynamics.correlation.at(0.5))
    assert np.array_equal(root, np.tril(root))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": BlackScholes(spot=1, volatility=0.2, correlation=-0.6, dimension=3)}, "not positive semidefinite"),
        (
            {"model": BlackScholes(spot=1, volatility=1, correlation=[[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]])},
            "semidefinite",
        ),
        ({"model": BlackScholes(spot=1, volatility=1, correlation=[[1, 0.5], [0.4, 1]])}, "symmetric"),
        ({"model": BlackScholes(spot=[1, 2], volatility=[1, 2, 3])}, "3 entries, but the dimension is 2"),
        ({"model": BlackScholes(spot=0, volatility=1)}, "spot = 0 must be positive"),
        ({"model": BlackScholes(spot=1, volatility="0.2 - t")}, "must be at least 0"),
        ({"model": BlackScholes(spot=1, volatility="0.2*x")}, 'kind "sde"'),
        ({"model": SDE(start=-1, diffusion=1, lower=0)}, "must lie in a range"),
        ({"maturity": -1}, "maturity = -1 must be at least 0"),
        ({"maturity": True}, "expected a number"),
        ({"terminal": "y"}, "depends on y"),
        ({"side": "byer"}, "did you mean 'buyer'"),
        ({"exercise": Exercise([0.5, 2])}, "between 0 and the maturity"),
        ({"exercise": Exercise(0.5)}, "list of times"),
        ({"exercise": Exercise("amercan")}, 'give "american"'),
        ({"parameters": {"T": 1}}, "name of a variable"),
        ({"parameters": {"unused": "1 +"}}, "parameters.unused"),
        ({"driver": fdbsde.Margin(rate=0, spread=0, level=99, period=1)}, "as in 0.99"),
    ],
)
def test_bad_problems_are_refused_when_built(keys, message):
    with pytest.raises(InputError, match=message):
        Problem(**{"model": MODEL, "maturity": 1, "terminal": 0} | keys)


def test_every_number_can_be_a_formula_in_any_order():
    model = BlackScholes(spot="s", volatility="1/sqrt(d)", dimension="n")
    parameters = {"s": "n*T", "n": "2*m", "m": 2}
    problem = Problem(model=model, maturity="m/4", terminal=0, exercise=Exercise("m"), parameters=parameters)
    assert problem.equation.dynamics.start.tolist() == [2] * 4
    assert problem.equation.exercise_dates == (0.25,)
    assert problem.with_parameters(m=3).dimension == 6


@pytest.mark.parametrize("name", examples())
def test_examples_load_and_are_frozen_values_that_travel(name):
    problem = fdbsde.load(name)
    copy = pickle.loads(pickle.dumps(problem))
    assert copy == problem
    assert hash(copy) == hash(problem)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.maturity = 2


CALL = examples()["margin-call"].read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CALL.replace("volatility", "volatilty"), "did you mean 'volatility'"),
        (CALL.replace("maturity", "maturty"), "did you mean 'maturity'"),
        (CALL.replace("black-scholes", "blackscholes"), "did you mean 'black-scholes'"),
        (CALL.replace("[model]", "[modle]"), "did you mean 'model'"),
        (CALL.replace("spread = 0.02", ""), "needs the key 'spread'"),
        (CALL + 'side = "buyer"', "move it to the top"),
        (CALL.replace("K = 20", 'K = 20\nside = "buyer"'), "move it to the top"),
        ("format = 2\n" + CALL, "reads format 1"),
        ("maturity = ", "not valid TOML"),
    ],
    ids=range(9),
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "case.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        fdbsde.load(tmp_path / "case.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_with_a_byte_order_mark(tmp_path, encoding):
    (tmp_path / "case.toml").write_text(CALL, encoding=encoding, newline="\r\n")
    assert fdbsde.load(tmp_path / "case.toml") == fdbsde.load("margin-call")
