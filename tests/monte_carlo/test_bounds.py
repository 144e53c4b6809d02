import tracemalloc

import numpy as np
import pytest

import fdbsde
from fdbsde import Brownian, Exercise, InputError, Problem, UnsupportedError, solve
from mc.bounds import estimator, inputs
from mc.paths import to_blocks
from mc.setting import Setting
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


@pytest.mark.parametrize("exercise", [False, True])
@pytest.mark.parametrize("kind", DRIVERS)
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
    setting = Setting(option(driver="0.1*abs(z)").equation)
    motion = setting.motion(np.linspace(0, 1, 5), False)
    fit, x = (
        inputs.own_fit(setting, motion, 1, fdbsde.Regression(steps=4, training=2**12)),
        np.array([[40.0, 90, 100, 250]]),
    )
    scores = np.linspace(-8, 8, 2001)
    chances, later = np.exp(-(scores**2) / 2), np.log(x.T) + 0.03 / 4 + 0.1 * scores
    y = fit.at(2, to_blocks(later.reshape(-1, 1)), x, False)[0][: later.size].reshape(later.shape)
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
    claim, x = Claim(1.0, 0.05, 1.0, ((100, np.inf, 1),)), np.array([[100.0, 1, 1, 1, 1]])
    found, bumped = claim.expected(1.0, x)[0], claim.expected(1.0, x * 1.0001)[0]
    assert found[0] * np.exp(-0.05) == pytest.approx(10.450584, abs=0.005)
    assert found[1] == pytest.approx((bumped[0] - found[0]) / 1e-4, rel=0.005)
    assert WORST.expected(1.0, np.full((1, 5), 100.0))[0, 0] * np.exp(-0.02) == pytest.approx(78.367542, abs=0.01)
