"""Stating modes, choices and further equations: what is read, what is reached, and what is refused."""

import pickle
import time

import numpy as np
import pytest

import fdbsde
from fdbsde import Event, FurtherEquation, InputError, Mode, Problem
from fdbsde.problem import best_in_ranges

HEAD = """
maturity = 1
terminal = 0
model = { kind = "black-scholes", spot = 30, volatility = 0.4 }
"""
SWING = 'events = [{ dates = 12, choose = { use = [0, 1] }, pays = "use*(30 - x)", modes = { left = "left - use" } }]\n'


@pytest.fixture
def stated(tmp_path):
    def load(text, head=HEAD):
        (tmp_path / "case.toml").write_text(head + text)
        return fdbsde.load(tmp_path / "case.toml")

    return load


def test_only_reachable_modes_are_solved(stated):
    assert stated(SWING + "modes.left = { count = 1000000, start = 3 }").equation.system.modes.values.tolist() == [
        [0, 1, 2, 3]
    ]
    counter = 'events = [{ dates = 4, modes = { n = "n + (x > 30)" } }]\nmodes.n = { count = 100 }'
    assert stated(counter).equation.system.modes.values.tolist() == [[0, 1, 2, 3, 4]]
    absorbing = "modes.m = { values = [5, -1, 2], start = -1, intensities = [[0, 1, 1], [0, 0, 3], [0, 0, 0]] }"
    assert stated(absorbing).equation.system.modes.values.tolist() == [[-1, 2]]


def test_modes_that_the_model_does_not_tell_apart_share_it(stated):
    text = SWING + "modes.left = { count = 4, start = 3 }\nmodes.wild = { count = 2, intensities = [[0, 1], [1, 0]] }"
    system = stated(text, HEAD.replace("0.4", '"[0.2, 0.4][wild]"')).equation.system
    assert (len(system.modes), len(system.regimes)) == (8, 2)


def test_names_keep_their_case_and_keys_do_not(stated):
    text = """
    [MODES.Left]
    Count = 3
    START = 2
    [[Events]]
    Dates = "American"
    Choose = { Q = { Low = 0, High = 1 } }
    Modes = { Left = "Left - Q" }
    Goal = "MIN"
    [Equations.Call]
    Terminal = "x"
    Driver = { Kind = "Discount", Rate = 0.1 }
    """
    system = stated(text).equation.system
    assert (list(system.outputs), system.choice_names, len(system.modes)) == (["main", "Call"], ("Q",), 3)


def test_a_released_parameter_keeps_a_name_that_systems_use(stated):
    head = HEAD.replace("terminal = 0", 'terminal = "main + modes + equations + choice + z_of"')
    problem = stated("parameters = { main = 1, modes = 2, equations = 3, choice = 4, z_of = 5 }", head)
    assert problem.equation.system is None
    assert problem.equation.terminal.value == 15


def test_a_system_survives_pickling_and_new_parameters():
    problem = Problem(
        model=fdbsde.Brownian(),
        maturity=1,
        terminal="other",
        parameters={"n": 2},
        modes={"left": Mode(count=5, start="n")},
        events=[Event(3, choose={"q": [0, 1]}, modes={"left": "left - q"})],
        equations={"other": FurtherEquation(terminal="x")},
    )
    assert pickle.loads(pickle.dumps(problem)) == problem
    assert len(problem.with_parameters(n=3).equation.system.modes) == 4


ONE_MODE = "modes.m = { count = 2 }\n"
AMERICAN = 'events = [{ dates = "american", choose = { to = [0, 1] }, modes = { m = "to" }, pays = "%s" }]\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("modes.x = { count = 2 }", "modes.x: 'x' names both a mode and a variable"),
        (ONE_MODE + "parameters = { m = 1 }", "'m' names both a mode and a parameter"),
        (ONE_MODE + "equations.m = { terminal = 0 }", "equations.m: 'm' names both an equation and a mode"),
        ("equations.main = { terminal = 0 }", "equations.main: 'main' names both"),
        (ONE_MODE + "events = [{ dates = 1, choose = { m = [0] } }]", "events.choose.m: 'm' names both a choice"),
        ("modes.m = {}", r"\[modes.m\] needs one of the keys 'values' and 'count'"),
        ("modes.m = { values = [1, 1] }", "has a value twice"),
        ("modes.m = { values = [1, 2], start = 3 }", "modes.m.start = 3 is not one of its values, 1, 2"),
        ("modes.m = { count = 2, intensities = [[0, -1], [1, 0]] }", r"intensities\[0\]\[1\] = -1 must be at least 0"),
        ('modes.m = { count = 2, intensities = [[0, "30 - x"], [1, 0]] }', r"intensities\[0\]\[1\] is -"),
        ("modes.m = { count = 2, intensities = [0, 1] }", "must have 2 rows of 2 rates"),
        (ONE_MODE + "events = [{ dates = 1, modes = { n = 1 } }]", "events.modes sets 'n', which is no mode"),
        (ONE_MODE + 'events = [{ dates = 2, modes = { m = "m + 1" } }]', "leads outside the values of a mode at t = 1"),
        (ONE_MODE + 'events = [{ dates = 1, modes = { m = "x" } }]', "changes continuously with the state"),
        (
            ONE_MODE + 'events = [{ dates = 1, choose = { q = [2, 3] }, modes = { m = "q" } }]',
            "events has no available choice at t = 1, m = 0",
        ),
        ("events = [{ dates = 1, choose = { q = { low = 1, high = 0 } } }]", "events.choose.q is empty"),
        ("events = [{ dates = 1, choose = { q = { low = 1 } } }]", "must have the keys 'low' and 'high'"),
        ("events = [{ dates = 1, choose = { q = 1 } }]", "must be a list of numbers, or a range"),
        ('events = [{ dates = 1, choose = { q = [1] } }, { dates = 1, pays = "q" }]', "a choice of another event"),
        ('events = [{ dates = 1, choose = { q = [1] } }]\ndriver = "q"', "it reads a choice"),
        (ONE_MODE + 'events = [{ dates = "american", modes = { m = 1 } }]', "needs the key choose"),
        (ONE_MODE + AMERICAN % "where(to == 1, 0.3, -0.2)*(to != m)", "a circle of choices in events gains"),
        (ONE_MODE + AMERICAN % "0.1", "a circle of choices in events gains"),
        ('modes.m = { values = ["calm", "wild"] }', "must be numbers; give count = 2"),
        (ONE_MODE + 'events = [{ dates = 1, choose = { q = [0, "m"] } }]', "must list constants; or give a range"),
        (ONE_MODE + 'driver = "[1, 2]*y"', "A mode picks an entry of a list"),
        (
            'modes.m = { count = 3, start = 2 }\nevents = [{ dates = 1, pays = "[1, 2][m]" }]',
            "events.pays: index 2 is out of range with m = 2",
        ),
        (
            'modes.m = { count = 3, intensities = [[0, 0, 1], [0, 0, 0], [0, 0, 0]] }\ndriver = "[1, 2][m]"',
            "with m = 2: driver = .* index 2 is out of range",
        ),
        ('equations.a = { terminal = "b" }', r"in \[equations.a\], terminal = 'b': 'b' is not defined"),
        ("equations.a = { terminl = 0 }", r"in \[equations.a\], .* did you mean 'terminal'"),
        ('equations.a = { terminal = "b" }\nequations.b = { terminal = "a" }', "read each other in a circle"),
        ('equations.a = { terminal = 0, follows = "mian" }', "names no equation; did you mean 'main'"),
        ('equations.a = { terminal = 0, follows = "main" }', "never exercised or cancelled"),
        ('equations.a = { terminal = 0, follows = "a" }', "follow each other: a -> a"),
        ("equations.a = { terminal = 0, on_exercise = 1 }", "need the key follows"),
        ('equations.a = { terminal = 0, events = [{ dates = 1, state = "x" }] }', "its events may only pay"),
        ('equations.a = { terminal = 0 }\nevents = [{ dates = 1, state = "a" }]', "it reads an equation"),
        ('equations.a = { terminal = "sum(z_of(x))" }', "z_of takes the name of an equation"),
    ],
    ids=lambda each: each[:30] if "=" not in each else "",
)
def test_bad_systems(stated, text, message):
    with pytest.raises(InputError, match=message):
        stated(text)


@pytest.mark.parametrize(
    ("matrix", "message"), [([[0.9, 0.1], [0.2, 0.8]], "like probabilities"), ([[-1, 2], [1, -2]], "transpose it")]
)
def test_intensities_that_look_like_something_else_draw_a_warning(stated, matrix, message):
    with pytest.warns(UserWarning, match=message):
        stated(f"modes.m = {{ count = 2, intensities = {matrix} }}")


def test_a_system_beyond_the_limit_is_refused_at_once_and_daily_storage_is_within_it():
    def storage(levels):
        trade = Event(365, choose={"to": np.arange(levels)}, modes={"level": "to"}, pays="(level - to)*x")
        return Problem(
            model=fdbsde.Brownian(), maturity=1, terminal=0, modes={"level": Mode(count=levels)}, events=[trade]
        )

    assert len(storage(501).equation.system.modes) == 501
    started = time.process_time()
    with pytest.raises(InputError, match="their product may be at most 300,000"):
        storage(5000)
    assert time.process_time() - started < 5


def test_the_search_of_ranges_finds_kinks_ends_and_pairs():
    places = np.array([0.123456, -3.0, 0.9999, 7.0])
    ends = np.full(4, -1.0), np.ones(4)
    best, (found,) = best_in_ranges(lambda q: -np.abs(q[0] - places), [ends])
    assert found == pytest.approx(places.clip(-1, 1), abs=1e-6)
    assert best == pytest.approx([0, -2, 0, -6], abs=1e-6)
    _, pair = best_in_ranges(lambda q: -((q[0] - 0.3) ** 2) - (q[1] + 0.2 - 0.1 * q[0]) ** 2, [ends, ends])
    assert np.transpose(pair) == pytest.approx(np.tile([0.3, -0.17], (4, 1)), abs=1e-4)
