"""The cross-validation as a picture of method by dimension."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from .verdicts import AGREES, DISAGREES, INCONCLUSIVE, REFUSED, SHARE_OF_EFFECT, Row

_COLOURS = {AGREES: "#8fc7e8", INCONCLUSIVE: "#f7dd8a", REFUSED: "#c4c4c4", DISAGREES: "#e0554a"}


def _error_over_effect(row: Row) -> str:
    share = SHARE_OF_EFFECT * row.error / row.needed
    if not math.isfinite(share):
        return "none"
    return "<0.1" if share < 0.001 else f"{100 * share:.{int(share < 0.1)}f}"


def picture(
    rows: Mapping[tuple[str, int, str], Row], methods: Sequence[str], dimensions: Sequence[int], drivers: Sequence[str]
) -> Figure:
    """`rows` are by method, dimension and driver. Each of the four drivers has a corner of a cell."""
    axes = (figure := Figure(figsize=(10, 6), layout="constrained")).subplots()
    for (method, d, driver), row in rows.items():
        down, across = divmod(drivers.index(driver), 2)
        x, y = dimensions.index(d) + 0.44 * (across - 1), methods.index(method) + 0.42 * (down - 1)
        axes.add_patch(Rectangle((x, y), 0.44, 0.42, facecolor=_COLOURS[row.verdict], edgecolor="white"))
        axes.text(x + 0.22, y + 0.21, _error_over_effect(row), ha="center", va="center", fontsize=9)
    axes.set_xticks(range(len(dimensions)), map(str, dimensions))
    axes.set_yticks(range(len(methods)), methods)
    axes.set(xlim=(-0.5, len(dimensions) - 0.5), ylim=(len(methods) - 0.5, -0.5), xlabel="dimension")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.suptitle("Each method against an independent one. Numbers are its error, in % of the nonlinear effect")
    corners = "The drivers in each cell: {} and {} above, {} and {} below. Blanks were not run.".format(*drivers)
    axes.set_title(corners, fontsize=10)
    keys = [Patch(color=colour, label=verdict.lower()) for verdict, colour in _COLOURS.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure
