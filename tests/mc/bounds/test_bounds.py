import re
import tracemalloc

import numpy as np
import pytest

import fdbsde
from fdbsde import BlackScholes, Brownian, Coherent, Exercise, Funding, InputError, Problem, UnsupportedError, solve
from mc.bounds import approximations, estimator, residual, sizes
from mc.bounds.grid import slopes_on
from mc.engine.paths import to_blocks
from mc.engine.simulation import Simulation
from validation.discrete import euler_scheme
from validation.primal_dual import WORST
from validation.primal_dual.bases import Claim

STEPS = 4
DRIVERS = {
    "convex": (
        "0.3*abs(z) - 0.1*y + 0.2*max(z - y, 0)",
        lambda y, z: 0.3 * abs(z) - 0.1 * y + 0.2 * np.maximum(z - y, 0),
    ),
    "concave": (
        "-0.3*sqrt(1 + z**2) + 0.3*min(y, 0.5)",
        lambda y, z: -0.3 * np.sqrt(1 + z**2) + 0.3 * np.minimum(y, 0.5),
    ),
    "neither": (
        "0.3*sin(2*y) + 0.2*tanh(z) - 0.1*abs(z - 1)",
        lambda y, z: 0.3 * np.sin(2 * y) + 0.2 * np.tanh(z) - 0.1 * abs(z - 1),
    ),
}


def case(kind, exercise):
    formula, driver = DRIVERS[kind]
    problem = Problem(
        model=Brownian(),
        maturity=1,
        terminal="max(1 - abs(x - 0.5), 0) + 0.1",
        driver=formula,
        exercise=Exercise(2) if exercise else None,
    )

    def scheme(cut):
        return euler_scheme(lambda x: np.maximum(1 - abs(x - 0.5), 0) + 0.1, driver, STEPS, (2,) * exercise, cut)

    cut = solve(problem, "bounds", steps=STEPS, paths=2, inner=1, approximation=bad, seed=0).diagnostics["cut"]
    return problem, *scheme(cut)


def bad(t, x):
    return 0.7 - 0.2 * x[:, 0], 0.5 + 0 * x


@pytest.mark.parametrize("exercise", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind != "convex")) for kind in DRIVERS]
)
def test_an_exact_input_closes_the_gap_and_a_bad_one_still_covers(kind, exercise):
    problem, grid, y, z = case(kind, exercise)
    truth = np.interp(0, grid, y[0])

    def exact(t, x):
        return tuple(np.interp(x[:, 0], grid, rows[round(t * STEPS)]) for rows in (y, z))

    # What is left of the gap is the inner noise, to first order where an envelope has a kink.
    inner = 16_000 if kind == "neither" else 2000
    tight = solve(problem, "bounds", steps=STEPS, paths=128, inner=inner, approximation=exact, seed=1)
    assert abs(tight.diagnostics["upper"] - tight.diagnostics["lower"]) < 0.003
    assert tight.value == pytest.approx(truth, abs=2 * tight.error)
    loose = [
        solve(problem, "bounds", steps=STEPS, paths=128, inner=8, approximation=bad, seed=seed) for seed in range(200)
    ]
    assert np.mean([each.interval[0] <= truth <= each.interval[1] for each in loose]) >= 0.95
    assert min(each.error for each in loose) > 10 * tight.error


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"envelope": "generic"},
        {"lipschitz": [0.3, 0.5]},
        {"control": False},
        {"envelope": ["-0.3*abs(y) - 0.5*abs(z)", "0.3*abs(y) + 0.5*abs(z)"]},
    ],
    ids=lambda options: str(options)[:20],
)
def test_its_own_fit_with_each_envelope(options):
    problem, grid, y, _ = case("convex", True)
    solution = solve(problem, "bounds", steps=STEPS, paths=1024, inner=64, training=2**14, seed=1, **options)
    assert abs(solution.value - np.interp(0, grid, y[0])) <= solution.error < 0.06
    assert solution.omits == ("time",)
    assert "4 steps" in solution.notes[0]


@pytest.mark.parametrize("method", ["fd", "lattice", "stratified"])
def test_any_solution_can_go_in(method):
    problem, grid, y, _ = case("convex", False)
    given = solve(problem, method, seed=1, tol=0.02)
    solution = solve(problem, "bounds", steps=STEPS, paths=512, inner=32, approximation=given, seed=1)
    assert abs(solution.value - np.interp(0, grid, y[0])) <= solution.error < 0.03


@pytest.mark.parametrize(
    ("name", "reference", "slack", "widest"),
    [("funding-max-spread-5", 13.796, 0.015, 0.2), ("default-risk-5", 71.757, 0.116, 0.4)],
)
def test_the_papers_examples(name, reference, slack, widest):
    low, high = solve(fdbsde.load(name), "bounds", steps=40, paths=256, inner=32, training=2**14, seed=1).interval
    assert low - slack <= reference <= high + slack
    assert high - low < widest


def test_what_cannot_be_proved_is_refused():
    with pytest.raises(UnsupportedError, match=r"a power \(give them as the option lipschitz\)"):
        solve(Problem(model=Brownian(), maturity=1, terminal="x", driver="y - y**3"), "bounds")
    with pytest.raises(UnsupportedError, match="depend on x"):
        solve(Problem(model=Brownian(), maturity=1, terminal="x", driver="x*abs(z)"), "bounds")
    with pytest.raises(InputError, match=r"too coarse.*at least 36"):
        solve(Problem(model=Brownian(), maturity=1, terminal="x", driver="2*abs(z)"), "bounds", steps=9)


def test_default_steps_follow_a_steep_driver():
    steep, steeper = (Problem(model=Brownian(), maturity=1, terminal="x", driver=f"{a}*abs(z)") for a in (3, 30))
    solution = solve(
        steep, "bounds", paths=128, inner=4, approximation=lambda t, x: (x + 3 * (1 - t), 1 + 0 * x), seed=1
    )
    assert solution.diagnostics["steps"] == 81
    assert 2.9 < solution.interval[0] < 3 < solution.interval[1]
    with pytest.raises(UnsupportedError, match="8100 steps"):
        solve(steeper, "bounds")


def test_a_hopeless_tolerance_fails_after_one_round():
    with pytest.raises(fdbsde.ToleranceError, match="too far apart") as missed:
        solve(case("convex", False)[0], "bounds", steps=STEPS, inner=2, approximation=bad, tol=1e-6, seed=1)
    assert missed.value.solution.diagnostics["paths"] == 2048


def test_memory_does_not_grow_with_the_inner_paths():
    problem, peaks = case("convex", False)[0], []
    for inner in (640, 6400):
        tracemalloc.start()
        solve(problem, "bounds", steps=STEPS, paths=128, inner=inner, approximation=bad, seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Python's free lists fill by up to 0.2 MB. One number for each inner path of one step would be 6.5 MB.
    assert peaks[1] - peaks[0] < 250_000


@pytest.mark.parametrize("kind", ["convex", "neither"])
def test_the_explicit_recursion_solves_the_implicit_equation(kind, monkeypatch):
    problem, keys = case(kind, True)[0], {"steps": STEPS, "paths": 128, "inner": 8, "approximation": bad, "seed": 1}
    assert all(side.explicit for side in estimator.recursions(fdbsde.Bounds()._envelope(problem), 1, True))
    explicit = solve(problem, "bounds", **keys)
    monkeypatch.setattr(estimator, "lines", lambda envelope: None)
    assert solve(problem, "bounds", **keys).interval == pytest.approx(explicit.interval, abs=1e-11)


def test_the_expectations_of_splines_are_those_that_inner_paths_tend_to(option):
    simulation = Simulation(option(driver="0.1*abs(z)").equation)
    forward = simulation.forward(np.linspace(0, 1, 5), tilted=False)
    fit, x = (
        approximations.own_fit(simulation, forward, 1, fdbsde.Regression(steps=4, training=2**12)),
        np.array([[40.0, 90, 100, 250]]),
    )
    scores = np.linspace(-8, 8, 2001)
    chances, later = np.exp(-(scores**2) / 2), np.log(x.T) + 0.03 / 4 + 0.1 * scores
    y = fit.value(2, to_blocks(later.reshape(-1, 1)), x)[: later.size].reshape(later.shape)
    mean, hedge = fit.expectations(1, x)
    assert mean == pytest.approx(y @ chances / chances.sum(), abs=1e-6)
    assert hedge[0] == pytest.approx(y @ (2 * scores * chances) / chances.sum(), abs=1e-5)


def test_known_expectations_replace_the_inner_paths():
    """For g = x^2 and f = -0.1 y the scheme's solution is a discounted x^2 + T - t."""
    problem, calls = Problem(model=Brownian(), maturity=1, terminal="x**2", driver="-0.1*y"), []

    def exact(t, x):
        calls.append(len(x))
        factor = 1.025 ** (-4 * (1 - t))
        return factor * (x[:, 0] ** 2 + 1 - t), 2 * 1.025 * factor * x

    def expected(t, later, x):
        factor = 1.025 ** (-4 * (1 - later))
        return factor * (x[:, 0] ** 2 + 1 - t), 2 * factor * x

    keys = {"steps": 4, "paths": 128, "inner": 4000, "seed": 1}
    solution = solve(problem, "bounds", approximation=exact, expectations=expected, **keys)
    assert calls == [128] * 4
    assert abs(solution.value - 1.025**-4) < 2 * solution.error < 0.004


def test_the_papers_basis_is_the_price_of_a_call_on_the_maximum():
    claim, x = Claim(1.0, 0.05, 1.0, ((100.0, 1.0),)), np.array([[100.0, 1, 1, 1, 1]]).T
    value, slope = claim.expected(1.0, x)[:2, 0] * np.exp(-0.05)
    assert value == pytest.approx(10.450584, abs=0.005)
    assert slope == pytest.approx(63.683065, rel=0.005)
    assert WORST.expected(1.0, np.full((5, 1), 100.0))[0, 0] * np.exp(-0.02) == pytest.approx(78.367542, abs=0.01)


# Each entry of z costs this. In four dimensions and with nine steps, no cut makes the scheme monotone.
COSTS = {
    "convex": ("0.45*abs(z)", lambda z: 0.45 * abs(z)),
    "concave": ("0.45*min(z, 0)", lambda z: 0.45 * np.minimum(z, 0)),
    "neither": ("0.15*sin(3*z)", lambda z: 0.15 * np.sin(3 * z)),
}


def tent(x):
    return np.maximum(1 - abs(x - 0.5), 0) + 0.1


@pytest.mark.parametrize("seeds", [4, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("exercise", [False, True])
@pytest.mark.parametrize("kind", COSTS)
def test_the_residual_covers_where_the_scheme_is_not_monotone(kind, exercise, seeds):
    """The payoff reads one Brownian motion, sum(x) / 2, so each entry of z is half of that motion's."""
    formula, cost = COSTS[kind]
    problem = Problem(
        model=Brownian(dimension=4),
        maturity=1,
        terminal="max(1 - abs(sum(x)/2 - 0.5), 0) + 0.1",
        driver=f"sum({formula}) - 0.3*max(y, 0.5)",
        exercise=Exercise(3) if exercise else None,
    )
    grid, y, z = euler_scheme(tent, lambda y, z: 4 * cost(z / 2) - 0.3 * np.maximum(y, 0.5), 9, (3, 6) * exercise)
    truth = np.interp(0, grid, y[0])

    def run(scale, shift, inner, seed):
        def approximation(t, x):
            value, slope = (np.interp(x.sum(axis=1) / 2, grid, rows[round(9 * t)]) for rows in (y, z))
            return scale * value + shift, np.outer(scale * slope, np.full(4, 0.5))

        return solve(problem, "bounds", steps=9, paths=128, inner=inner, approximation=approximation, seed=seed)

    tight = run(1, 0, 400, 1)
    assert (tight.diagnostics["upper_from"], tight.diagnostics["cut"]) == ("residual", 8)
    assert abs(tight.value - truth) <= tight.error < 0.15
    loose = [run(scale, shift, 8, seed) for scale, shift in ((0, 0), (-1, 2), (1.3, -0.1)) for seed in range(seeds)]
    assert np.mean([abs(each.value - truth) <= each.error for each in loose]) >= 0.95


@pytest.mark.parametrize(("slope", "steps"), [(0.1, 4), (0.4, 36)])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_residual_is_nearly_attained_when_all_of_the_value_is_in_the_weights(slope, steps, sign):
    """The approximation is 0, and the value, 4 slope, comes from the drift alone."""
    driver = f"{sign * slope}*sum(abs(z))"
    problem = Problem(model=Brownian(dimension=16), maturity=1, terminal="sum(x)/4", driver=driver)
    keys = {"steps": steps, "paths": 2048, "inner": 1, "seed": 1}

    def expectations(t, later, x):
        return 0 * x[:, 0], 0 * x

    def nothing(t, x):
        return expectations(t, t, x)

    def payoff(t, x):
        return x.sum(axis=1) / 4, 0.25 + 0 * x

    # With the payoff as its approximation every defect is the same number, and nothing is left to bound.
    assert solve(problem, "bounds", approximation=payoff, **keys).interval == pytest.approx([4 * sign * slope] * 2)
    keys["inner"] = 256
    found = solve(problem, "bounds", approximation=nothing, expectations=expectations, **keys)
    assert 4 * slope < sign * found.interval[sign > 0] < 1.35 * 4 * slope


def test_a_book_in_100_dimensions():
    held = np.resize([1.0, -1.0], 100)
    problem = Problem(
        model=Brownian(dimension=100),
        maturity=1,
        terminal="sum(held*sin(x))",
        parameters={"held": held},
        driver="0.1*sum(abs(z))",
    )
    schemes = [euler_scheme(lambda x, sign=sign: sign * np.sin(x), lambda y, z: 0.1 * abs(z), 9) for sign in (1, -1)]
    truth = 50 * sum(np.interp(0, grid, y[0]) for grid, y, _ in schemes)

    def without_the_driver(t, x):
        return np.exp((t - 1) / 2) * np.sin(x) @ held, np.exp((t - 1) / 2) * np.cos(x) * held

    solution = solve(problem, "bounds", steps=9, paths=128, inner=64, approximation=without_the_driver, seed=1)
    assert abs(solution.value - truth) <= solution.error < 0.25 * truth
    with pytest.raises(InputError, match=r"too coarse.*at least 9"):
        solve(problem, "bounds", steps=8)
    assert len(fdbsde.Bounds()._scheme(problem)[2].cuts) == 40


def test_the_paths_with_a_negative_weight():
    weights = 1 + 0.5 * np.random.default_rng(1).normal(size=(2, 10**6))
    sampled = np.sqrt(np.mean(weights.prod(axis=0) ** 2 * (weights < 0).any(axis=0)))
    assert residual._negative_weight_norm(np.full(2, 0.5)) == pytest.approx(sampled, rel=0.03)


def radius(driver, model):
    found = fdbsde.Bounds()._envelope(Problem(model=model, maturity=1, terminal="sum(x)", driver=driver))
    return slopes_on(found, np.array([0.0, 1.0])).deviations.item()


@pytest.mark.parametrize(
    ("driver", "length"),
    [
        (Coherent(aversion=0.2, set="ball"), 0.2),
        (Coherent(aversion=0.2, set="diamond"), 0.2),
        (Coherent(aversion=0.2, set="box"), 1.0),
        ("sin(2*norm(z)) - y", 2.0),
        ("sqrt(1 + sum(z)**2 + y**2)", 5.0),
        ("norm(z) + abs(sum(z))", 6.0),
    ],
)
def test_the_slope_in_z_is_measured_by_its_length(driver, length):
    assert radius(driver, Brownian(dimension=25)) == pytest.approx(length)


@pytest.mark.parametrize("volatility", [0.2, "0.2 + 0.1*t"])
def test_correlated_funding_has_short_envelopes(volatility):
    """The steeper slope is the market price of risk at the lending rate."""
    model = BlackScholes(dimension=30, spot=100, drift=0.06, volatility=volatility, correlation=0.3)
    driver = Funding(lend=0.04, borrow=0.06)
    assert radius(driver, model) == pytest.approx(0.1 * np.sqrt(30 / (1 + 29 * 0.3)))
    found = fdbsde.Bounds()._envelope(Problem(model=model, maturity=1, terminal="sum(x)", driver=driver))
    assert len(found.lower.walk()) < 30**2


def test_a_history_that_is_too_long_is_not_kept(monkeypatch):
    problem, grid, y, _ = case("convex", True)
    monkeypatch.setattr(sizes, "_MOST_HISTORY", 0)
    solution = solve(problem, "bounds", steps=STEPS, paths=512, inner=32, approximation=bad, seed=1)
    assert solution.diagnostics["lower_from"] == solution.diagnostics["upper_from"] == "residual"
    assert abs(solution.value - np.interp(0, grid, y[0])) <= solution.error


@pytest.mark.parametrize(("tol", "mend"), [(0.02, r"give (.*)"), (1e-5, r"ask for (tol = [^,]*)")])
def test_the_advice_on_a_missed_tolerance_works(tol, mend):
    problem = Problem(model=Brownian(), maturity=1, terminal="x**2", driver="0.02*abs(z)")
    keys = {"steps": 4, "paths": 128, "inner": 16, "approximation": lambda t, x: (x**2 + 1 - t, 2 * x), "seed": 1}
    with pytest.raises(fdbsde.ToleranceError) as missed:
        solve(problem, "bounds", tol=tol, **keys)
    advised = dict(each.split(" = ") for each in re.search(mend, str(missed.value))[1].split(", "))
    solve(problem, "bounds", **{"tol": tol} | keys | {key: float(value) for key, value in advised.items()})
