"""Figures show in a notebook, and their vector files are small."""

import io

import numpy as np
import pytest
from matplotlib.image import imread

import fdbsde
from fdbsde.output import plotting

SLOW = pytest.mark.slow


def solution(path, steps=100):
    x, t = np.meshgrid(np.linspace(0, 1, 151), np.linspace(0, 1, 41))
    profile = plotting.ValueCurve(x[0], x[0], x[0], x[:1].T, 0.5, 0.5)
    boundary = np.linspace(0, 1, steps)
    value_map = plotting.ValueMap("u", ("x", "t"), x, t, x * t, (boundary**2, boundary))
    return plotting.plot_solution("", profile, value_map, path)


def long_boundary(path):
    return solution(path, steps=30_000)


def short_curve(path):
    return plotting.plot_sweep("", {"K": [1, 2]}, np.ones(2), np.ones(2), path)


def comparison(path):
    return plotting.plot_comparison("", [plotting.MethodResult("fd", 1.0, 1e-3, 0.1)], 1.0, None, path)


def curve(path):
    values = np.random.default_rng(0).random(10_000)
    return plotting.plot_sweep("", {"K": np.arange(len(values))}, values, values / 10, path)


def surface(path):
    values = np.random.default_rng(0).random((300, 300))
    return plotting.plot_sweep("", {"K": np.arange(300), "r": np.arange(300)}, values, values, path)


def risk(path):
    samples = np.random.default_rng(0).random((2000, 20))
    errors = dict.fromkeys(("exposure", "initial_margin", "value_at_risk"), samples[:, 0])
    return plotting.plot_risk("", plotting.RiskProfiles(np.arange(2000), *[samples] * 3, "", errors, errors), path)


def solved(path):
    return fdbsde.solve(fdbsde.load("american-put")).plot(path)


LARGE = [long_boundary, comparison, curve, surface, risk, solved]


@pytest.mark.parametrize(
    ("draw", "suffix"),
    [
        (solution, "svg"),
        pytest.param(solution, "pdf", marks=SLOW),
        *(pytest.param(draw, suffix, marks=SLOW) for draw in LARGE for suffix in ("svg", "pdf")),
    ],
)
def test_a_vector_file_is_small(draw, suffix, tmp_path):
    draw(path := tmp_path / f"figure.{suffix}")
    assert 1e3 < path.stat().st_size < 2e6


@pytest.mark.parametrize("draw", [short_curve, *(pytest.param(draw, marks=SLOW) for draw in LARGE)])
def test_a_figure_gives_a_notebook_its_picture(draw):
    figure = draw(None)
    assert imread(io.BytesIO(figure._repr_png_()))[..., :3].std() > 0.05
    # A notebook would prefer HTML, and would show a figure of pyplot's a second time.
    assert figure._repr_html_() is None and figure.canvas.manager is None


@pytest.mark.filterwarnings("error:Glyph")
def test_letters_that_the_default_font_lacks_are_drawn_from_another_or_replaced(tmp_path):
    # Matplotlib's own STIX has the script g, and no font has the unassigned code point.
    names = {"\N{SCRIPT SMALL G}\u0378": [1, 2]}
    figure = plotting.plot_sweep("Prämie 看涨 📈", names, np.ones(2), np.ones(2), tmp_path / "figure.png")
    assert figure.axes[0].get_xlabel() == "\N{SCRIPT SMALL G}?"
    assert figure.get_suptitle().startswith("Prämie ")
