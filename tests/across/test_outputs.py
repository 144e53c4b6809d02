"""Every method on a bundled example of each feature that it takes, and then through every kind of output."""

import functools
import json

import pytest

import fdbsde
from fdbsde.cli import commands, main
from fdbsde.problem import features
from fdbsde.problem.files import examples
from fdbsde.solving.method import METHODS, method_class

# The outputs do not depend on the accuracy, so each method runs at small sizes.
OPTIONS = {
    "fd": ["--tol", "1"],
    "lattice": ["--tol", "1"],
    "regression": ["--option", "steps=18", "--option", "paths=4096"],
    "stratified": ["--option", "steps=18", "--option", "paths=4096"],
    "linearised": ["--option", "steps=18", "--option", "paths=4096"],
    "bounds": ["--option", "steps=18", "--option", "paths=256"],
    "nested": ["--option", "steps=18", "--option", "paths=256", "--option", "inner=32"],
}
# No feature tells these apart, yet they take other paths through a method.
FURTHER = [("lattice", "coherent-straddle-3"), ("fd", "coherent-straddle-3"), ("fd", "heston-american-put")]


@functools.cache
def problems():
    """The simplest come first."""
    loaded = {name: fdbsde.load(name) for name in sorted(examples())}

    def complexity(name):
        system = loaded[name].equation.system
        return len(system.dates) if system else 0, len(loaded[name].features()), loaded[name].dimension

    return {name: loaded[name] for name in sorted(loaded, key=complexity)}


def example_of(feature, method):
    takes = method_class(method)().refusal
    return next((name for name, each in problems().items() if feature in each.features() and not takes(each)), None)


def pairs():
    """A file cannot state a general dated condition."""
    for method in METHODS:
        wanted = [each for each in method_class(method).supports if each != features.DATED_CONDITION]
        yield from ((method, feature) for feature in wanted)


def test_each_feature_of_each_method_has_an_example():
    assert [pair for pair in pairs() if example_of(pair[1], pair[0]) is None] == []


CASES = [*dict.fromkeys((method, example_of(feature, method)) for method, feature in pairs()), *FURTHER]


@pytest.mark.parametrize(("method", "name"), [case for case in CASES if case[1]])
def test_a_solution_is_printed_saved_and_drawn(method, name, capsys, tmp_path, monkeypatch):
    solutions = []

    def solve(*arguments, **keys):
        solutions.append(fdbsde.solve(*arguments, **keys))
        return solutions[-1]

    monkeypatch.setattr(commands, "solve", solve)
    plot = tmp_path / "plot.png"
    status = main(["solve", name, "--method", method, "--seed", "1", "--plot", str(plot), *OPTIONS[method]])
    printed = capsys.readouterr()
    assert solutions, printed.err
    (solution,) = solutions
    assert printed.out.strip() == str(solution)
    assert f"method {method}" in " ".join(str(solution).split())
    assert method in solution._repr_html_()
    saved = json.loads(json.dumps(solution.to_dict(), allow_nan=False))
    assert (saved["value"], saved["method"], saved["status"]) == (solution.value, method, solution.status)
    if solution.surface is None:
        assert status == 2 and "holds the starting point only" in printed.err
    else:
        assert status == 0, printed.err
        assert plot.read_bytes().startswith(b"\x89PNG")
