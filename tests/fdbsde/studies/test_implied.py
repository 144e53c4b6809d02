import json
import re

import numpy as np
import pytest

import fdbsde
from fdbsde import Barrier, Event, Exercise, InputError, implied, solve_many
from fdbsde.cli import main


def random_options(count):
    """Calls and puts of 5 days to 3 years, with strikes within two deviations, and their volatilities."""
    random = np.random.default_rng(26)
    sigma, expiry = random.uniform(0.1, 0.7, count), np.exp(random.uniform(np.log(5 / 365), np.log(3), count))
    strikes = 100 * np.exp(random.uniform(-2, 2, count) * sigma * np.sqrt(expiry))
    return {
        "K": strikes,
        "expiry": expiry,
        "r": random.uniform(0, 0.08, count),
        "sign": random.choice([-1, 1], count),
    }, sigma


@pytest.mark.parametrize("start", [0.1, 0.3, 0.7])
def test_errors_cover_and_are_tight_at_a_small_cost(vanilla, black_scholes, by_formula, start):
    rows, sigma = random_options(4000)
    prices, _, gamma, _ = black_scholes(**rows, sigma=sigma)
    found = implied(vanilla({"sigma": start}), "sigma", prices, rows, by_formula, tol=1e-3)
    solved = np.isfinite(found.values)
    assert solved.mean() > 0.99 and all("not fixed" in message for message in found.failures.values())
    assert np.all(abs(found.values - sigma)[solved] <= found.errors[solved])
    unavoidable = 1e-3 / 4 / (gamma * 100**2 * sigma * rows["expiry"])
    assert np.median((found.errors / unavoidable)[solved]) < 2
    cost = sum(size * (0.2 if tol is None else 1) for tol, size in by_formula.calls) / len(sigma)
    assert cost < 4


def test_american_options_with_a_dividend(vanilla):
    problem = vanilla(exercise=Exercise("american"), events=[Event([0.4], state="x - 2")])
    rows, sigma = random_options(12)
    truth = solve_many(problem, rows | {"sigma": sigma}, tol=1e-4)
    found = implied(problem, "sigma", truth.values, rows, tol=2e-3)
    has_time_value = truth.values > np.maximum(rows["sign"] * (100 - rows["K"]), 0) + 2e-3
    assert np.all((abs(found.values - sigma) <= found.errors)[has_time_value]) and np.nanmedian(found.errors) < 1e-3


def test_an_american_put_at_and_beyond_the_ends_of_its_range(vanilla):
    found = implied(vanilla({"K": 110, "sign": -1}, exercise=Exercise("american")), "sigma", [10, 9, 120, 15], tol=1e-3)
    assert "sigma is not fixed" in found.failures[0] and np.isnan(found.values[:3]).all() and 3 not in found.failures
    for row in (1, 2):
        ends = re.search(r"out of range.*gives prices from ([\d.]+) to ([\d.]+)", found.failures[row]).groups()
        assert list(map(float, ends)) == pytest.approx([10, 110], rel=0.01)


@pytest.mark.parametrize(
    ("name", "start", "values"),
    [("r", 0, [-0.02, 0, 0.3]), ("r", 0.05, [-0.01, 0]), ("K", 100, [20, 250]), ("expiry", 1, [0.01, 20])],
)
def test_any_parameter_across_zero_and_far_from_its_start(vanilla, black_scholes, by_formula, name, start, values):
    found = implied(vanilla({name: start}), name, black_scholes(**{name: values})[0], None, by_formula, tol=1e-6)
    assert np.all(abs(found.values - values) <= found.errors) and found.errors.max() < 1e-3


def test_a_column_of_the_name_chooses_between_two_roots_and_a_peak_is_found(vanilla):
    problem = vanilla(barrier=Barrier(upper=130))
    found = implied(problem, "sigma", [5.5, 5.5, 6.04, 7], {"sigma": [0.06, 0.2, 0.5, 0.3]}, tol=1e-3)
    assert found.values[0] < 0.09 < found.values[1]
    assert solve_many(problem, {"sigma": found.values[:3]}, tol=1e-4).values == pytest.approx(
        [5.5, 5.5, 6.04], abs=1e-3
    )
    assert "to 6.05" in found.failures[3]


def test_a_jump_past_the_price_and_bad_rows(vanilla):
    problem = vanilla({"a": 1, "expiry": 0}, terminal="a + (a > 2)")
    found = implied(problem, "a", [2.5, 4, np.nan, 4], {"S": [100, 100, 100, -1]})
    assert found.values[1] == pytest.approx(3) and "jumps past it near a = 2" in found.failures[0]
    assert "price is missing" in found.failures[2] and "model.spot" in found.failures[3]


@pytest.mark.parametrize(("method", "tol"), [("lattice", 0.01), ("regression", 0.2)])
def test_other_methods(vanilla, black_scholes, method, tol):
    found = implied(vanilla(), "sigma", black_scholes(sigma=0.45)[0], method=method, tol=tol, seed=1)
    assert abs(found.values[0] - 0.45) <= found.errors[0] < tol / 10


def test_it_resumes(vanilla, by_formula, tmp_path):
    keys = {"method": by_formula, "tol": 1e-4, "journal": tmp_path / "rows"}
    first, calls = implied(vanilla(), "sigma", [10, 20], **keys), len(by_formula.calls)
    assert implied(vanilla(), "sigma", [10, 20], **keys).to_csv() == first.to_csv() and len(by_formula.calls) == calls


@pytest.mark.parametrize(
    ("arguments", "keys", "message"),
    [
        (("sigm", 10), {}, "did you mean 'sigma'"),
        (("pair", 10), {}, "make it one number"),
        (("sigma", [10, 11], {"K": [1, 2, 3]}), {}, "K has 3, price has 2"),
        (("sigma", "quote", {"K": [1]}), {}, "no column 'quote'"),
        (("sigma", "K", {"K": [1]}), {}, "names a parameter"),
        (("sigma", 10, {"price": [1]}), {}, "given apart too"),
        (("sigma", 10), {"estimate_error": False}, "needs the error estimate"),
    ],
)
def test_bad_requests(vanilla, arguments, keys, message):
    with pytest.raises(InputError, match=message):
        implied(vanilla({"pair": [1, 2]}), *arguments, **keys)


def test_the_command(tmp_path, capsys):
    price = fdbsde.solve(fdbsde.load("margin-call", K=21)).value
    assert main(["implied", "margin-call", "K", "--price", str(price), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["values"] == pytest.approx([21], abs=1e-4)
    (tmp_path / "rows.csv").write_text(f"price\n{price}\nnone\n")
    files = ["--table", str(tmp_path / "rows.csv"), "--output", str(tmp_path / "out.csv")]
    assert main(["implied", "margin-call", "K", *files]) == 3
    assert (tmp_path / "out.csv").read_text().startswith("price,implied K,error,omits,failure\n")
    assert main(["implied", "margin-call", "K"]) == 2
