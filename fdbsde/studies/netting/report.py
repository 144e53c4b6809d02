"""`xva`: the exposure and the valuation adjustments of a netting set, each with its error."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...errors import InputError, ToleranceError, require_choice, shown
from ...formulas.tree import Array
from ...output import text
from ...output.tables import csv_text, data_frame
from ...problem.portfolio import Portfolio
from ...runtime.packages import own_module
from ...solving.method import checked_count, checked_number, chosen_seed
from ...solving.solution import plain
from ...solving.status import Status
from .netting_set import netting_set

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ACCURACY = 0.01
_PROFILES, _ADJUSTMENTS = ("epe", "ene", "pfe", "initial_margin"), ("cva", "dva", "fca", "fba", "mva")
_MOST_TRADES_SHOWN = 12


class NettingEstimate(NamedTuple):
    """What the paths give: each trade's value and error `today` (trades, 2), and those of each of the `quantities`.

    `shortfall` says which missed the accuracy, and why.
    """

    today: Array
    quantities: dict[str, tuple[Array, Array]]
    shortfall: str
    diagnostics: dict[str, Any]
    notes: tuple[str, ...]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Xva:
    """The result of `xva`. Each figure is `{"value": ..., "error": ...}`, and a sampled error is at 95%.

    Attributes
    ----------
    value : today's value of the set, without adjustments.
    cva, dva, fca, fba, mva : the adjustments for their default, for ours, for the cost and the benefit of funding, and
        for the cost of initial margin.
    epe, ene, pfe : by `times`, the discounted means of the exposure and of the negative one, and its quantile.
    initial_margin : by `times`, the mean that we post.
    trades : for each trade, its `name`, its `value` and `error` today, and the `method` that valued it.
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
    quantile: float
    epe: Mapping[str, Array]
    ene: Mapping[str, Array]
    pfe: Mapping[str, Array]
    initial_margin: Mapping[str, Array]
    trades: list[dict[str, Any]]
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
        return _PROFILES if self.portfolio.initial_margin else _PROFILES[:-1]

    def _columns(self, by: str) -> dict[str, Any]:
        require_choice("by", by, ["date", "trade"])
        if by == "trade":
            return {key: [each[key] for each in self.trades] for key in self.trades[0]}
        columns = {"t": self.times.tolist()}
        for name in self._profiles:
            found = getattr(self, name)
            columns |= {name: found["value"].tolist(), f"{name}_error": found["error"].tolist()}
        return columns

    def to_csv(self, path: str | os.PathLike[str] | None = None, by: str = "date") -> str:
        """The profiles by "date", or today's values by "trade", as CSV text. It is also saved if a path is given."""
        columns = self._columns(by)
        return csv_text([list(columns), *zip(*columns.values(), strict=True)], path)

    def to_frame(self, by: str = "date") -> Any:
        """The table of `to_csv` as a pandas DataFrame."""
        return data_frame(self._columns(by))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the profiles with their errors. Returns the matplotlib figure, and saves it if given a path."""
        from ...output.plotting import plot_exposure

        labels = "expected exposure", "expected negative exposure", f"{100 * self.quantile:g}% quantile, not discounted"
        profiles = {
            label: getattr(self, name) for name, label in zip(self._profiles, [*labels, "initial margin"], strict=False)
        }
        return plot_exposure(self.portfolio.title or "Exposure", self.times, profiles, path)

    def __repr__(self) -> str:
        return f"Xva(value={self.value['value']!r}, cva={self.cva['value']!r}, trades={len(self.trades)})"

    def __str__(self) -> str:
        figures = {name: getattr(self, name) for name in ("value", *_ADJUSTMENTS)}
        rows = [(name, text.with_error(**each)) for name, each in figures.items() if name == "value" or each["error"]]
        profile = [["t", *(f"{t:.4g}" for t in self.times)]]
        profile += [[name, *map(text.with_error, *getattr(self, name).values())] for name in self._profiles]
        listed = self.trades[:_MOST_TRADES_SHOWN]
        trades = [
            ["trade", *(text.printable(each["name"]) for each in listed)],
            ["value", *(text.with_error(each["value"], each["error"]) for each in listed)],
            ["valued by", *(each["method"] for each in listed)],
        ]
        more = [f"and {len(self.trades) - len(listed)} more"] * (len(self.trades) > len(listed))
        sizes = ", ".join(
            f"{key} {value}" for key, value in {**self.diagnostics, "seed": self.settings["seed"]}.items()
        )
        ending = [("run", f"{sizes}, {self.seconds:.2g} s"), *(("note", note) for note in self.notes)]
        parts = [text.as_text(self.portfolio.title, rows), "", *text.side_by_side(profile), ""]
        return "\n".join([*parts, *text.side_by_side(trades), *more, "", text.as_text("", ending)])


def xva(portfolio: Portfolio, *, accuracy: float | None = None, seed: int | None = None) -> Xva:
    """The exposure of a netting set through time, and its adjustments for credit and funding.

    Parameters
    ----------
    accuracy : float, optional
        The error wanted on each quantity, as a share of its peak. By default it aims at 0.01, and notes a miss.
    seed : int, optional
        By default one is drawn, and recorded in the result's `settings`.

    Raises
    ------
    ToleranceError
        If an `accuracy` is given and missed. Its `solution` holds the result, with the errors that were reached.
    """
    if not isinstance(portfolio, Portfolio):
        raise InputError(f"portfolio = {shown(portfolio)} must be a Portfolio; read a file with load_portfolio")
    aim = _ACCURACY if accuracy is None else checked_number("accuracy", accuracy, 1e-5, 0.5)
    seed = chosen_seed(None if seed is None else checked_count("seed", seed, 0, 2**53))
    started, netting = time.perf_counter(), netting_set(portfolio)
    found: NettingEstimate = own_module("mc.netting").estimate(netting, aim, seed)
    figures: dict[str, Any] = {name: {"value": 0.0, "error": 0.0} for name in _ADJUSTMENTS}
    figures["initial_margin"] = {"value": 0 * netting.dates, "error": 0 * netting.dates}
    for name, (value, error) in found.quantities.items():
        kind = np.asarray if name in _PROFILES else float
        figures[name] = {"value": kind(value), "error": kind(error)}
    trades = [
        {"name": each.name, "value": value, "error": error}
        | {"method": "bond prices" if each.contract.swap else f"fd on x[{each.contract.coordinate}]"}
        for each, (value, error) in zip(netting.positions, found.today.tolist(), strict=True)
    ]
    shortfall = found.shortfall and f"accuracy = {aim:g} was not reached: {found.shortfall}"
    result = Xva(
        portfolio=portfolio,
        value={"value": math.fsum(found.today[:, 0]), "error": math.fsum(found.today[:, 1])},
        times=netting.dates,
        quantile=netting.quantile,
        trades=trades,
        status=Status.MISSED if shortfall else Status.SUCCESS,
        settings={"accuracy": accuracy, "seed": seed},
        diagnostics=found.diagnostics,
        seconds=time.perf_counter() - started,
        notes=(*found.notes, *filter(None, [shortfall])),
        **figures,
    )
    if shortfall and accuracy is not None:
        raise ToleranceError(f"{shortfall}; ask for less", result)
    return result
