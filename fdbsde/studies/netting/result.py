"""The result of `xva`, as text, tables and a plot."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError, require_choice
from ...formulas.tree import Array
from ...output import text
from ...output.tables import csv_text, data_frame
from ...problem.portfolio import Portfolio
from ...solving.solution import plain
from ...solving.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PROFILES, ADJUSTMENTS = ("epe", "ene", "pfe", "initial_margin"), ("cva", "dva", "fca", "fba", "mva")
_MOST_ROWS_SHOWN = 12
# The text shows no error below this share of the largest value.
_LEAST_SHOWN = 1e-7


def _with_errors(name: str, figures: list[Mapping[str, Any]]) -> dict[str, list[float]]:
    """The two columns of a quantity, from its figures end to end."""
    values, errors = (np.hstack([each[key] for each in figures]).tolist() for key in ("value", "error"))
    return {name: values, f"{name}_error": errors}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Xva:
    """The result of `xva`. Each figure is `{"value": ..., "error": ...}`, and a sampled error is at 95%.

    Attributes
    ----------
    value : today's value of the set, without adjustments.
    cva, dva, fca, fba, mva : the adjustments for their default, for ours, for the cost and the benefit of funding, and
        for the cost of initial margin.
    dates : the `times` as days of the calendar, if they were stated so; otherwise None.
    epe, ene, pfe : by `times`, the discounted means of the exposure and of the negative one, and its quantile.
    initial_margin : by `times`, the mean that we post.
    trades : for each trade, its `name`, its `value` and `error` today, and the `method` that valued it. With
        `allocate`, also the figures of its shares in `epe`, `ene` and each adjustment.
    incremental : with `new`, the figures by which those trades change `value`, each adjustment and each profile.
    sensitivities : for each name that was asked for, the figures of the derivatives of `value` and each adjustment.
    status : {"success", "missed"}
        Whether the accuracy was reached.
    settings : `xva(portfolio, **settings)` repeats the run.
    """

    portfolio: Portfolio
    value: Mapping[str, float]
    cva: Mapping[str, float]
    dva: Mapping[str, float]
    fca: Mapping[str, float]
    fba: Mapping[str, float]
    mva: Mapping[str, float]
    times: Array
    dates: list[str] | None
    quantile: float
    epe: Mapping[str, Array]
    ene: Mapping[str, Array]
    pfe: Mapping[str, Array]
    initial_margin: Mapping[str, Array]
    trades: list[dict[str, Any]]
    incremental: Mapping[str, Mapping[str, Any]]
    sensitivities: Mapping[str, Mapping[str, Mapping[str, Any]]]
    status: Status
    settings: Mapping[str, Any]
    diagnostics: Mapping[str, Any]
    seconds: float
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain JSON types."""
        return {name: plain(value) for name, value in vars(self).items() if name != "portfolio"}

    @property
    def _profiles(self) -> tuple[str, ...]:
        return PROFILES if self.portfolio.initial_margin else PROFILES[:-1]

    @property
    def _adjustments(self) -> list[str]:
        """The adjustments that the portfolio has."""
        return [name for name in ADJUSTMENTS if any(getattr(self, name).values())]

    def _columns(self, by: str) -> dict[str, list[Any]]:
        require_choice("by", by, ["date", "trade", "trade and date"])
        is_allocated, when = "epe" in self.trades[0], {"t": self.times.tolist()}
        columns: dict[str, list[Any]] = {**when, "date": self.dates} if self.dates else when
        if by == "date":
            figures = {name: [getattr(self, name)] for name in self._profiles}
            figures |= {f"incremental_{name}": [self.incremental[name]] for name in self._profiles if self.incremental}
        elif by == "trade":
            columns = {key: [each[key] for each in self.trades] for key in ("name", "value", "error", "method")}
            figures = {name: [each[name] for each in self.trades] for name in self._adjustments if is_allocated}
        elif is_allocated:
            names = [each["name"] for each in self.trades for _ in self.times]
            columns = {"name": names} | {key: each * len(self.trades) for key, each in columns.items()}
            figures = {name: [each[name] for each in self.trades] for name in ("epe", "ene")}
        else:
            raise InputError(f"by = {by!r} needs the trades' shares; run xva with allocate=True")
        for name, each in figures.items():
            columns |= _with_errors(name, each)
        return columns

    def to_csv(self, path: str | os.PathLike[str] | None = None, by: str = "date") -> str:
        """The table by "date", by "trade", or by "trade and date", as CSV text. It is also saved if a path is given."""
        columns = self._columns(by)
        return csv_text([list(columns), *zip(*columns.values(), strict=True)], path)

    def to_frame(self, by: str = "date") -> Any:
        """The table of `to_csv` as a pandas DataFrame."""
        return data_frame(self._columns(by))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the profiles with their errors. Returns the matplotlib figure, and saves it if given a path."""
        from ...output.plotting import plot_exposure

        quantile = f"{100 * self.quantile:g}% quantile, not discounted"
        labels = "expected exposure", "expected negative exposure", quantile, "initial margin"
        profiles = {label: getattr(self, name) for name, label in zip(self._profiles, labels, strict=False)}
        when = self.times if self.dates is None else np.array(self.dates, dtype="datetime64[D]")
        return plot_exposure(self.portfolio.title or "Exposure", when, profiles, path)

    def __repr__(self) -> str:
        return f"Xva(value={self.value['value']!r}, cva={self.cva['value']!r}, trades={len(self.trades)})"

    def _cells(self, figure: Mapping[str, Any]) -> list[str]:
        """Each value of a figure with its error, which is raised where it would only show digits of no use."""
        size = max(self.epe["value"].max(), self.ene["value"].max(), *(abs(each["value"]) for each in self.trades))
        values, errors = np.ravel(figure["value"]), np.ravel(figure["error"])
        return list(map(text.in_decimals, values, np.where(errors > 0, np.maximum(errors, _LEAST_SHOWN * size), 0)))

    def _totals(self) -> list[str]:
        """The lines of today's value and the adjustments, with their changes."""
        names = ["value", *self._adjustments]
        rows = [["", *names], ["total", *(self._cells(getattr(self, name))[0] for name in names)]]
        if self.incremental:
            rows.append(["by the new trades", *(self._cells(self.incremental[name])[0] for name in names)])
        for number, figures in self.sensitivities.items():
            indices = np.ndindex(np.shape(figures["value"]["value"]))
            labels = [f"d/d {number}{list(index) or ''}" for index in indices]
            rows += map(list, zip(labels, *(self._cells(figures[name]) for name in names), strict=True))
        return text.side_by_side(rows[:2] if len(rows) == 2 else list(zip(*rows, strict=True)))[len(rows) == 2 :]

    def _by_trade(self) -> list[str]:
        listed = self.trades[:_MOST_ROWS_SHOWN]
        columns = [
            ["trade", *(text.printable(each["name"]) for each in listed)],
            ["value", *(self._cells(each)[0] for each in listed)],
            *(
                [name, *(self._cells(each[name])[0] for each in listed)]
                for name in self._adjustments
                if name in listed[0]
            ),
            ["valued by", *(each["method"] for each in listed)],
        ]
        more = len(self.trades) - len(listed)
        return text.side_by_side(columns) + [f"and {more} more"] * (more > 0)

    def __str__(self) -> str:
        when = ["date", *self.dates] if self.dates else ["t", *(f"{t:.4g}" for t in self.times)]
        profile = text.side_by_side([when, *([name, *self._cells(getattr(self, name))] for name in self._profiles)])
        sizes = [f"{key} {value}" for key, value in {**self.diagnostics, "seed": self.settings["seed"]}.items()]
        ending = [("run", ", ".join([*sizes, f"{self.seconds:.1f} s"])), *(("note", note) for note in self.notes)]
        title = [text.printable(self.portfolio.title)] if self.portfolio.title else []
        return "\n".join([*title, *self._totals(), "", *profile, "", *self._by_trade(), "", text.as_text("", ending)])
