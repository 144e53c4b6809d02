"""A system's plot shows the equation and the mode that are asked for, with its rights and its best choices."""

import dataclasses
import functools

import numpy as np
import pytest

import fdbsde
from fdbsde import Event, Mode
from fdbsde.cli import main
from fdbsde.solving import policies, sections


@functools.cache
def solved(name):
    return fdbsde.solve(fdbsde.load(name), "fd", tol=0.05)


def test_a_swing_is_used_below_a_price_that_rises_with_the_date_and_the_rights():
    (policy,) = policies.policies(solved("swing-put").surface)
    by_date, by_rights = (np.where(each.choice == 1, policy.x, 0).max(axis=1) for each in policy.maps)
    assert np.all(np.diff(by_date) >= 0) and by_date[-1] == pytest.approx(30, abs=0.5)
    assert policy.maps[1].up.tolist() == [0, 1, 2, 3] and by_rights[0] == 0 < by_rights[1] < by_rights[3]


def test_the_legend_of_a_policy_covers_no_panel():
    figure = solved("plant-switching").plot(modes={"running": 1})
    figure.draw_without_rendering()
    (legend,) = figure.subfigs[1].legends
    assert [each.get_text() for each in legend.get_texts()] == ["to = 0", "to = 1", "wait"]
    assert not any(legend.get_window_extent().overlaps(axes.get_tightbbox()) for axes in figure.axes)
    assert "with running = 1" in figure.get_suptitle() and "start" not in figure.axes[0].get_legend_handles_labels()[1]


def test_an_equation_that_follows_shows_the_rights_that_end_it():
    solution = solved("convertible-two-parts")
    value, _, chart, _ = solution.plot(equation="cash").axes
    assert value.lines[2].get_ydata() == solution.equations["cash"]["value"]
    assert chart.get_legend_handles_labels()[1] == ["exercise boundary", "cancellation"]


def test_a_barrier_is_drawn():
    assert solved("knock-in-autocallable").plot().axes[2].get_legend_handles_labels()[1] == ["barrier"]


def test_a_payoff_may_read_another_equation():
    forward = fdbsde.load("close-out-forward")
    right = dataclasses.replace(forward, terminal=0, driver=0, exercise=fdbsde.Exercise([0.5], "clean"))
    x, t = sections.value_map(fdbsde.solve(right, "fd", tol=0.01).surface).boundary
    assert t.tolist() == [0.5] and x == pytest.approx([100 * np.exp(-0.025)], abs=1)


def test_a_mode_that_has_values_only_later_is_drawn_from_then():
    events = [Event([0.25], modes={"n": "n + 1"}), Event([0.75], pays="n*x")]
    problem = dataclasses.replace(fdbsde.load("swing-put"), modes={"n": Mode(count=2)}, parameters={}, events=events)
    value, hedge, *_ = fdbsde.solve(problem, "fd", tol=0.01).plot(modes={"n": 1}).axes
    x, u = value.lines[1].get_data()
    assert hedge.get_title() == "hedge Z at t = 0.25" and u == pytest.approx(x * np.exp(-0.01), rel=1e-2)


def test_the_command_draws_a_mode(tmp_path):
    assert main(["solve", "swing-put", "--plot", str(tmp_path / "a.png"), "--plot-mode", "rights=1"]) == 0
    assert (tmp_path / "a.png").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("swing-put --plot-mode rights=1", "needs --plot"),
        ("swing-put --plot a.png --plot-mode right=1", "no mode 'right'"),
        ("swing-put --plot a.png --plot-mode rights=12", "cannot be reached"),
        ("swing-put --plot a.png --plot-equation cash", "no equation 'cash'"),
        ("call --plot a.png --plot-equation cash", "no [modes]"),
    ],
)
def test_the_command_refuses_what_it_cannot_draw_before_it_solves(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["solve", *words.split()]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out
