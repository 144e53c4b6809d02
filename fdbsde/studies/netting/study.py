"""`xva`: the exposure and the valuation adjustments of a netting set, each with its error."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ...errors import InputError, ToleranceError, shown
from ...formulas.scope import is_list
from ...formulas.tree import Array
from ...problem.portfolio import Portfolio
from ...problem.shifts import Shifts
from ...runtime.cluster import check_scheduler
from ...runtime.packages import own_module
from ...solving.method import checked_count, checked_number, chosen_seed
from ...solving.status import Status
from .changes import derivatives, increment, listed_names
from .market import is_zero
from .netting_set import NettingSet, netting_set
from .request import ACCURACY, MOST_ON_GRIDS, MOST_PATHS, Figure, NettingEstimate, NettingRequest
from .result import ADJUSTMENTS, PROFILES, Xva


def xva(
    portfolio: Portfolio,
    *,
    accuracy: float | None = None,
    seed: int | None = None,
    allocate: bool = False,
    new: str | Iterable[str] | None = None,
    sensitivities: str | Iterable[str] | None = None,
    paths: int | None = None,
    scheduler: Any = None,
) -> Xva:
    """The exposure of a netting set through time, and its adjustments for credit and funding.

    Parameters
    ----------
    accuracy : float, optional
        The error wanted on each quantity, as a share of its peak. By default it aims at 0.01, and notes a miss.
    seed : int, optional
        By default one is drawn, and recorded in the result's `settings`.
    allocate : bool, default False
        Whether to give each trade its share of the exposures and the adjustments.
    new : name or list of names, optional
        Entries of the portfolio's trades. The result's `incremental` has the change that they make.
    sensitivities : list of str, optional
        Parameters, curves, or keys such as "model.volatility", in which to differentiate the value and the adjustments.
    paths : int, optional
        Take this many, rounded up to a multiple of 2,048, and refine nothing.
    scheduler : address or Dask client, optional
        Where to value the trades and take the paths, in place of this machine's threads. The result is the same.

    Raises
    ------
    ToleranceError
        If an `accuracy` is given and missed. Its `solution` holds the result, with the errors that were reached.
    """
    if not isinstance(portfolio, Portfolio):
        raise InputError(f"portfolio = {shown(portfolio)} must be a Portfolio; read a file with load_portfolio")
    if not isinstance(allocate, bool):
        raise InputError(f"allocate = {shown(allocate)} must be true or false")
    check_scheduler(scheduler)
    aim = ACCURACY if accuracy is None else checked_number("accuracy", accuracy, 1e-5, 0.5)
    seed = chosen_seed(None if seed is None else checked_count("seed", seed, 0, 2**53))
    paths = None if paths is None else checked_count("paths", paths, 1, MOST_PATHS)
    entries, numbers = listed_names("new", new), listed_names("sensitivities", sensitivities)

    started, netting = time.perf_counter(), netting_set(portfolio)
    wanted = {name: derivatives(netting, name) for name in numbers}
    changes = [increment(netting, entries)] if entries else []
    changes += [change for _, own in wanted.values() for change in own]
    request = NettingRequest(aim, seed, paths, scheduler, allocate, changes, is_required=accuracy is not None)
    found: NettingEstimate = own_module("mc.netting").estimate(netting, request)

    changed, today = iter(found.changes), Figure(*(np.array(math.fsum(each)) for each in found.today))
    is_judged = found.shortfall and (accuracy is not None or paths is None)
    shortfall = [f"accuracy = {aim:g} was not reached: {found.shortfall}"] if is_judged else []
    settings = {"accuracy": accuracy, "seed": seed, "allocate": allocate, "new": entries, "sensitivities": numbers}
    result = Xva(
        portfolio=portfolio,
        times=netting.dates,
        dates=_calendar_dates(netting),
        quantile=netting.quantile,
        trades=_trades(netting, found),
        incremental=_figures(next(changed), netting.dates) if entries else {},
        sensitivities={name: _by_entry(shifts, changed) for name, (shifts, _) in wanted.items()},
        status=Status.MISSED if shortfall else Status.SUCCESS,
        settings=settings | {"paths": paths, "scheduler": scheduler if isinstance(scheduler, str) else None},
        diagnostics=found.diagnostics,
        seconds=time.perf_counter() - started,
        notes=(*_doubts(netting), *found.notes, *shortfall),
        **_figures({"value": today, **found.quantities}, netting.dates),
    )
    if shortfall and accuracy is not None:
        raise ToleranceError(f"{shortfall[0]}; ask for less" + ", or for more paths" * bool(paths), result)
    return result


def _doubts(netting: NettingSet) -> list[str]:
    """A note if prices seem to lack their drift by oversight."""
    market, model = netting.market, netting.market.portfolio.model
    is_discounted = not is_zero(market.rate) and any(each.driver is market.discounting for each in netting.contracts)
    if model.is_price and vars(model)["drift"] == 0 and is_discounted:
        return ["the model's drift is 0 and the rate is not; for prices free of arbitrage, set the drift to the rate"]
    return []


def _figure(value: Any, error: Any) -> dict[str, Any]:
    kind: Any = np.asarray if np.ndim(value) else float
    return {"value": kind(value + 0.0), "error": kind(error)}


def _figures(found: Mapping[str, Figure], times: Array) -> dict[str, Any]:
    """The figures of the value and of every quantity, with 0 for those that the portfolio lacks."""
    zeros = {"value": 0.0} | dict.fromkeys(ADJUSTMENTS, 0.0) | dict.fromkeys(PROFILES, 0 * times)
    return {name: _figure(*found.get(name, (zero, zero))) for name, zero in zeros.items()}


def _by_entry(shifts: Shifts, changed: Iterator[dict[str, Figure]]) -> dict[str, Any]:
    """The derivatives of the value and of each adjustment, in the shape of the numbers that a name stands for."""
    entries = [next(changed) if shift else {} for shift in shifts.entries]
    pairs = {name: np.transpose([each.get(name, (0.0, 0.0)) for each in entries]) for name in ("value", *ADJUSTMENTS)}
    return {name: _figure(*each.reshape(2, *shifts.shape)) for name, each in pairs.items()}


def _calendar_dates(netting: NettingSet) -> list[str] | None:
    """The dates of the profile in the calendar, if they were all stated so."""
    scope = netting.market.scope
    stated = scope.dereference(netting.market.portfolio.exposure.dates)
    days = {scope.calendar.time(each): scope.calendar.date(each) for each in stated} if is_list(stated) else {}
    return [str(days[t]) for t in netting.dates.tolist()] if days.keys() >= set(netting.dates.tolist()) else None


def _method(netting: NettingSet, legs: list[int]) -> str:
    """How a trade with these legs was valued, in words."""
    contracts = [netting.legs[k].contract for k in legs]
    widest = max((each.coordinates for each in contracts), key=len)
    name = "bond prices" if contracts[0].swap else "fd" if len(widest) <= MOST_ON_GRIDS else "regression"
    if len(contracts) > 1:
        return f"{name}, as a sum of {len(contracts)} terms"
    where = ", ".join(f"x[{k}]" for k in widest) if len(widest) <= MOST_ON_GRIDS else f"{len(widest)} coordinates"
    return name if contracts[0].swap else f"{name} on {where}"


def _trades(netting: NettingSet, found: NettingEstimate) -> list[dict[str, Any]]:
    legs: list[list[int]] = [[] for _ in netting.rows]
    for k, leg in enumerate(netting.legs):
        legs[leg.trade].append(k)
    trades = []
    for k, (row, value, error) in enumerate(zip(netting.rows, *found.today, strict=True)):
        shares = {name: _figure(each.value[k], each.error[k]) for name, each in found.allocation.items()}
        others = {name: _figure(0.0, 0.0) for name in ADJUSTMENTS if shares and name not in shares}
        trades.append(
            {"name": row.label, **_figure(value, error), "method": _method(netting, legs[k]), **shares, **others}
        )
    return trades
