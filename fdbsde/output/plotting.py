"""Figures. They are made without pyplot, so they need no display and touch no global state."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import NDArray

from ..errors import InputError
from .files import is_stream, write_whole
from .fonts import make_drawable
from .text import printable

Array = NDArray[Any]
Destination = str | os.PathLike[str] | None

# In an SVG a point takes over 100 bytes, so a line or a collection with more than these is stored as an image.
_MOST_VECTOR_POINTS = 1000
_DPI = 130


class NotebookFigure(Figure):
    """IPython can draw a plain figure only once pyplot has loaded a backend. This one draws itself."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


class ValueCurve(NamedTuple):
    """The solution at t = 0 along the first coordinate `x` (n,): `u` (n,), `z` (n, d) and any optimal `control`.

    `terminal` (n,) is the terminal function there, and (`start`, `value`) the point that was solved for.
    """

    x: Array
    terminal: Array
    u: Array
    z: Array
    start: float
    value: float
    control: Mapping[str, Array] | None = None


class ValueMap(NamedTuple):
    """The values `u` on a grid with the coordinates `across` and `up`, whose axes have the `labels`.

    Attributes
    ----------
    boundary, stopped : the exercise region, as the points of its boundary or as a mask on the grid.
    cancelled, cancelled_on_dates : the writer's region, as a mask, or as points if the right has dates.
    barrier_distance : the distance to a barrier on the grid. Its contour at 0 is drawn.
    """

    title: str
    labels: tuple[str, str]
    across: Array
    up: Array
    u: Array
    boundary: tuple[Array, Array] | None = None
    stopped: Array | None = None
    cancelled: Array | None = None
    barrier_distance: Array | None = None
    cancelled_on_dates: tuple[Array, Array] | None = None


class MethodResult(NamedTuple):
    """One method's result in a comparison."""

    method: str
    value: float
    error: float
    seconds: float


class RiskProfiles(NamedTuple):
    """What a plot of a `Risk` shows. `exposure`, `margin` and `value_at_risk` have shape (times, scenarios).

    `margin_name` labels the initial margin. `sampling_error` and `bias` are as in `Risk`.
    """

    times: Array
    exposure: Array
    margin: Array
    value_at_risk: Array
    margin_name: str
    sampling_error: Mapping[str, Array]
    bias: Mapping[str, Array]


def _rasterize_dense_parts(axes: Axes) -> None:
    """Store dense lines and collections as images. Text, axes and ordinary curves stay vectors."""
    for line in axes.lines:
        if np.size(line.get_xdata()) > _MOST_VECTOR_POINTS:
            line.set_rasterized(True)
    for collection in axes.collections:
        if not collection.get_rasterized() and sum(map(len, collection.get_paths())) > _MOST_VECTOR_POINTS:
            collection.set_rasterized(True)


def save(figure: Figure, path: Destination) -> Figure:
    """Finish a figure, write it if there is a path, and return it."""
    for axes in figure.axes:
        _rasterize_dense_parts(axes)
    for text in figure.findobj(Text):
        make_drawable(text)
    if isinstance(path, str | os.PathLike):
        _write(figure, os.fspath(path))
    elif path is not None:  # A file that is already open.
        figure.savefig(path, dpi=_DPI)
    return figure


def _write(figure: Figure, path: str) -> None:
    """Write a figure in the format of the path's ending. It is drawn in memory, so a failure spoils no old plot."""
    ending = os.path.splitext(path)[1][1:]
    kind = ending or figure.canvas.get_default_filetype()
    if not ending and not is_stream(path):
        path = f"{path.rstrip('.')}.{kind}"
    picture = io.BytesIO()
    try:
        figure.savefig(picture, format=kind, dpi=_DPI)
    except ValueError as error:
        raise InputError(f"the plot cannot be written to {path!r}: {error}") from None
    write_whole(path, picture.getvalue())


def _figure(title: str, width: float, height: float) -> Figure:
    figure = NotebookFigure(figsize=(width, height), layout="constrained")
    figure.suptitle(printable(title), parse_math=False)
    return figure


def plot_solution(title: str, profile: ValueCurve, value_map: ValueMap, path: Destination) -> Figure:
    """Draw the value and the hedge along the first coordinate, a map of the value, and any optimal control."""
    figure = _figure(title, 17 if profile.control else 13, 4)
    value, hedge, chart, *policy = figure.subplots(1, 4 if profile.control else 3)
    if profile.control:
        for name, chosen in list(profile.control.items())[:5]:
            policy[0].plot(profile.x, chosen, label=printable(name).lstrip("_"))
        policy[0].set(xlabel="x" if profile.z.shape[1] == 1 else "x[0]", title="optimal control at t = 0")
        policy[0].legend()
    _draw_value(value, profile)
    for k, z in enumerate(profile.z.T[:5]):
        hedge.plot(profile.x, z, label=f"z[{k}]")
    hedge.set(xlabel=value.get_xlabel(), title="hedge Z at t = 0")
    if profile.z.shape[1] > 1:
        hedge.legend()
    _draw_map(figure, chart, value_map)
    return save(figure, path)


def _draw_value(axes: Axes, profile: ValueCurve) -> None:
    axes.plot(profile.x, profile.terminal, "--", color="grey", label="at maturity")
    axes.plot(profile.x, profile.u, label="at t = 0")
    axes.plot(profile.start, profile.value, "o", color="C3", label="start")
    axes.set(xlabel="x" if profile.z.shape[1] == 1 else "x[0]", title="value u")
    axes.legend()


def _draw_map(figure: Figure, axes: Axes, value_map: ValueMap) -> None:
    title, (xlabel, ylabel), across, up, u, boundary, stopped, cancelled, barrier_distance, cancelled_on_dates = (
        value_map
    )
    figure.colorbar(axes.pcolormesh(across, up, u, shading="gouraud", rasterized=True))
    if boundary is not None:
        axes.plot(*boundary, ".", color="white", markersize=3, label="exercise boundary")
        axes.set(xlim=(across.min(), across.max()), ylim=(up.min(), up.max()))
    if cancelled_on_dates is not None and len(cancelled_on_dates[0]):
        axes.plot(*cancelled_on_dates, "_", color="orange", label="cancellation")
    if stopped is not None:
        axes.contour(across, up, stopped, [0.5], colors="white")
    for label, heights, level, colour in (
        ("cancellation", cancelled, 0.5, "orange"),
        ("barrier", barrier_distance, 0.0, "red"),
    ):
        if heights is not None and heights.min() < level < heights.max():
            axes.contour(across, up, heights, [level], colors=colour)
            axes.plot([], [], color=colour, label=label)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(facecolor="grey", labelcolor="white")
    axes.set(xlabel=xlabel, ylabel=ylabel, title=title)


def plot_comparison(
    title: str, entries: Sequence[MethodResult], best: float, profile: ValueCurve | None, path: Destination
) -> Figure:
    """Draw each method's distance from the `best` value, its error against its time, and the solution if any."""
    figure = _figure(title, 13, 4)
    values, times, curve = figure.subplots(1, 3)
    if not entries:
        return save(figure, path)
    errors = [each.error if each.error < np.inf else 0 for each in entries]
    names = [each.method for each in entries]
    values.errorbar([each.value - best for each in entries], names, xerr=errors, fmt="o", capsize=4)
    values.axvline(0, color="grey", linewidth=0.5)
    values.set(xlabel=f"value less {best:.8g}", title="values and their errors")
    values.margins(y=0.3)
    values.invert_yaxis()
    for each in entries:
        times.loglog(each.seconds, max(each.error, 1e-17), "o", label=each.method)
    times.set(xlabel="seconds, without compilation", ylabel="error", title="accuracy against time")
    times.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    times.xaxis.set_major_formatter("{x:g}")
    times.xaxis.set_minor_formatter(NullFormatter())
    times.legend()
    if profile is None:
        curve.set_axis_off()
    else:
        _draw_value(curve, profile)
    return save(figure, path)


def plot_sweep(
    title: str, ranges: Mapping[str, Sequence[float]], values: Array, errors: Array, path: Destination
) -> Figure:
    """Draw a curve over one parameter or a surface over two. Failed points are left out."""
    if len(ranges) > 2:
        raise InputError(f"a plot shows one or two parameters, not {len(ranges)}")
    figure = _figure(title, 7, 5)
    names = [name for name in ranges if len(ranges[name]) > 1] or list(ranges)[:1]
    if len(names) == 1:
        axes = figure.subplots()
        axes.errorbar(ranges[names[0]], values.ravel(), yerr=errors.ravel(), fmt="o-", capsize=3)
        axes.set(xlabel=names[0], ylabel="value")
    else:
        solid: Any = figure.add_subplot(projection="3d")
        solid.plot_surface(*np.meshgrid(*ranges.values(), indexing="ij"), values, cmap="viridis", rasterized=True)
        solid.set(xlabel=names[0], ylabel=names[1], zlabel="value")
    return save(figure, path)


def _draw_errors(axes: Axes, risk: RiskProfiles, name: str, samples: Array, labelled: bool) -> None:
    """Draw error bars on a mean over the scenarios, unless its bias was not estimated."""
    bias, means = risk.bias[name], samples.mean(axis=1)
    if np.isfinite(bias).any():
        labels = ("sampling error + bias", "bias") if labelled else (None, None)
        axes.errorbar(risk.times, means, risk.sampling_error[name] + bias, fmt="none", color="grey", label=labels[0])
        axes.errorbar(risk.times, means, bias, fmt="none", color="C3", capsize=2, label=labels[1])


def plot_risk(title: str, risk: RiskProfiles, path: Destination) -> Figure:
    """Draw the exposure and the initial margin through time, and the margin's distribution at three dates."""
    figure = _figure(title, 12, 3.8)
    exposure, margin, law = figure.subplots(1, 3)
    for axes, name, samples, label in (
        (exposure, "exposure", risk.exposure, "exposure"),
        (margin, "initial_margin", risk.margin, risk.margin_name),
    ):
        axes.fill_between(risk.times, *np.quantile(samples, [0.05, 0.95], axis=1), alpha=0.25, label="5% to 95%")
        axes.plot(risk.times, samples.mean(axis=1), "o-", markersize=3, label="mean")
        _draw_errors(axes, risk, name, samples, labelled=True)
        axes.set(xlabel="t", ylabel=label)
    margin.plot(risk.times, risk.value_at_risk.mean(axis=1), "--", label="mean value at risk")
    _draw_errors(margin, risk, "value_at_risk", risk.value_at_risk, labelled=False)
    for date in sorted({len(risk.times) * quarter // 4 for quarter in (1, 2, 3)}):
        law.hist(risk.margin[date], 25, density=True, histtype="step", label=f"t = {risk.times[date]:.3g}")
    law.set(xlabel="initial margin", ylabel="density over scenarios")
    for axes in (exposure, margin, law):
        axes.legend()
    return save(figure, path)
