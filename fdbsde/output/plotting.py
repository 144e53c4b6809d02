"""Figures. They are made without pyplot, so they need no display and touch no global state."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Patch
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
# A choice with more values than these gets a colour bar.
_MOST_IN_LEGEND = 12
_NO_CHOICE = "0.85"


class NotebookFigure(Figure):
    """IPython can draw a plain figure only once pyplot has loaded a backend. This one draws itself."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


class ValueCurve(NamedTuple):
    """The solution at a `time` along the first coordinate `x` (n,): `u` (n,), `z` (n, d) and any optimal `control`.

    `terminal` (n,) is the terminal function there, and (`start`, `value`) the point that was solved for, if any.
    """

    x: Array
    terminal: Array
    u: Array
    z: Array
    start: float
    value: float | None
    control: Mapping[str, Array] | None = None
    time: float = 0.0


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


class PolicyMap(NamedTuple):
    """A `choice` (m, n) in rows at the places `up` (m,), on an axis with the `label`. It is infinite where not known.

    Each row is a band of this `height`. Without one, the rows are the values of a mode, and fill the axis.
    """

    title: str
    label: str
    up: Array
    height: float | None
    choice: Array


class Policy(NamedTuple):
    """The best choice of one variable, in some `maps` over the states `x` (n,), whose axis has the `label`.

    A choice of NaN means to wait if `may_wait`, and otherwise that none is available.
    """

    name: str
    label: str
    x: Array
    maps: Sequence[PolicyMap]
    may_wait: bool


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


def plot_solution(
    title: str, profile: ValueCurve, value_map: ValueMap, path: Destination, policies: Sequence[Policy] = ()
) -> Figure:
    """Draw the value and the hedge along the first coordinate, a map of the value, and any best control or choice."""
    figure, when = _figure(title, 17 if profile.control else 13, 4 + 4 * len(policies)), f"at t = {profile.time:.3g}"
    top, *rows = figure.subfigures(1 + len(policies), squeeze=False)[:, 0] if policies else [figure]
    value, hedge, chart, *control = top.subplots(1, 4 if profile.control else 3)
    if profile.control:
        for name, chosen in list(profile.control.items())[:5]:
            control[0].plot(profile.x, chosen, label=printable(name).lstrip("_"))
        control[0].set(xlabel="x" if profile.z.shape[1] == 1 else "x[0]", title=f"optimal control {when}")
        control[0].legend()
    _draw_value(value, profile)
    for k, z in enumerate(profile.z.T[:5]):
        hedge.plot(profile.x, z, label=f"z[{k}]")
    hedge.set(xlabel=value.get_xlabel(), title=f"hedge Z {when}")
    if profile.z.shape[1] > 1:
        hedge.legend()
    _draw_map(top, chart, value_map)
    for row, policy in zip(rows, policies, strict=True):
        _draw_policy(row, policy)
    return save(figure, path)


def _draw_value(axes: Axes, profile: ValueCurve) -> None:
    axes.plot(profile.x, profile.terminal, "--", color="grey", label="at maturity")
    axes.plot(profile.x, profile.u, label=f"at t = {profile.time:.3g}")
    if profile.value is not None:
        axes.plot(profile.start, profile.value, "o", color="C3", label="start")
    axes.set(xlabel="x" if profile.z.shape[1] == 1 else "x[0]", title="value u")
    axes.legend()


def _draw_policy(figure: FigureBase, policy: Policy) -> None:
    """Draw the maps of one choice side by side, in one set of colours: with a legend for a few values, else a bar."""
    panels = figure.subplots(1, len(policy.maps), squeeze=False)[0]
    choices = np.concatenate([each.choice.ravel() for each in policy.maps])
    values = np.unique(choices[np.isfinite(choices)]) + 0.0
    is_listed = len(values) <= _MOST_IN_LEGEND
    scale = Normalize(0, max(len(values) - 1, 1)) if is_listed else Normalize(values[0], values[-1])
    shades = ScalarMappable(scale, "viridis")
    for axes, each in zip(panels, policy.maps, strict=True):
        colours = shades.to_rgba(values.searchsorted(each.choice) if is_listed else each.choice)
        colours[np.isnan(each.choice)], colours[np.isinf(each.choice)] = to_rgba(_NO_CHOICE), 0
        _draw_bands(axes, policy.x, each, colours)
        axes.set(xlabel=policy.label, ylabel=each.label, title=each.title)
    entries = {f"{policy.name} = {value:g}": shades.to_rgba(np.array(k)) for k, value in enumerate(values) if is_listed}
    if not is_listed:
        figure.colorbar(shades, ax=list(panels), label=policy.name)
    if np.isnan(choices).any():
        entries["wait" if policy.may_wait else "no choice"] = np.array(to_rgba(_NO_CHOICE))
    if entries:
        patches = [Patch(color=tuple(colour)) for colour in entries.values()]
        figure.legend(patches, list(entries), loc="outside lower center", ncols=min(len(entries), 7), frameon=False)


def _draw_bands(axes: Axes, x: Array, rows: PolicyMap, colours: Array) -> None:
    up = rows.up
    if rows.height is None:
        axes.pcolormesh(x, up, colours, shading="nearest", rasterized=True)
        if len(up) <= _MOST_IN_LEGEND and np.diff(up).min() > 0.05 * np.ptp(up):
            axes.set_yticks(up)
        return
    edges = np.interp(np.arange(len(x) + 1) - 0.5, np.arange(len(x)), x)
    for place, band in zip(up, colours, strict=True):
        axes.pcolormesh(edges, [place - rows.height / 2, place + rows.height / 2], band[None], rasterized=True)


def _draw_map(figure: FigureBase, axes: Axes, value_map: ValueMap) -> None:
    title, (xlabel, ylabel), across, up, u, boundary, stopped, cancelled, barrier_distance, cancelled_on_dates = (
        value_map
    )
    figure.colorbar(axes.pcolormesh(across, up, u, shading="gouraud", rasterized=True))
    if boundary is not None and len(boundary[0]):
        axes.plot(*boundary, ".", color="white", markersize=3, label="exercise boundary")
        axes.set(xlim=(across.min(), across.max()), ylim=(up.min(), up.max()))
    if cancelled_on_dates is not None and len(cancelled_on_dates[0]):
        axes.plot(*cancelled_on_dates, "_", color="orange", label="cancellation")
    for label, heights, level, colour in (
        ("exercise boundary", stopped, 0.5, "white"),
        ("cancellation", cancelled, 0.5, "orange"),
        ("barrier", barrier_distance, 0.0, "red"),
    ):
        if heights is not None and heights.min() < level < heights.max():
            axes.contour(across, up, heights, [level], colors=colour)
            axes.plot([], [], color=colour, label=label)
    if axes.get_legend_handles_labels()[0]:
        below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": 2, "fontsize": "small"}
        axes.legend(facecolor="grey", labelcolor="white", framealpha=1, **below)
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


def plot_exposure(title: str, times: Array, profiles: Mapping[str, Mapping[str, Array]], path: Destination) -> Figure:
    """Draw some profiles through time, each from its "value" and its "error"."""
    figure = _figure(title, 8, 4.5)
    axes = figure.subplots()
    # The two exposures are often equal, so each has a style of its own.
    for (label, each), style in zip(profiles.items(), ("o-", "x--", "s-", "^-."), strict=False):
        axes.errorbar(times, each["value"], each["error"], fmt=style, markersize=3, capsize=2, label=label)
    axes.set(xlabel="date" if times.dtype.kind == "M" else "t", ylabel="exposure", ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return save(figure, path)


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
