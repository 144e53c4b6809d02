"""The change that a new trade or a bump makes, on the paths of a run."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.studies import Change, Figure, NettingRequest

from .exposures import Sums
from .quantities import Quantity, changed
from .runs import Run, book_of, values_today

# Bumps are made smaller while their error is the largest part, and over this share of a derivative.
_MOST_BUMP_ERROR = 0.005
# A trade counts if its change is this share of all the trades' changes. A narrow peak hides most of its slope.
_LEAST_SHARE = 1e-3


def _of_values(change: Change, values: Array, errors: Array) -> Quantity:
    """The change of each trade's value today, from the values and the errors (sets, trades)."""
    # A trade that a change leaves as it is has the same error in each set.
    parts = {"revaluation": np.abs(change.weights) @ (errors * (values != values[0]).any(axis=0))}
    parts["bumps"] = np.zeros(values.shape[1]) if change.bias is None else np.abs(change.bias @ values).max(axis=0)
    return Quantity(change.weights @ values, parts, np.ptp(values, axis=0))


def _is_too_wide(found: Quantity) -> NDArray[np.bool_]:
    """Whether the bumps were too wide for a derivative."""
    bumps = found.parts["bumps"]
    return (2 * bumps > found.error) & (bumps > _MOST_BUMP_ERROR * np.abs(found.value))


def change_of(run: Run, sums: list[Sums], change: Change, request: NettingRequest) -> dict[str, Figure]:
    """The change of the value and of each quantity, on the paths that gave these sums."""
    book, plain, runs, todays = run.book, request._replace(allocates=False), [sums], [values_today(run.book)]
    for other in change.others():
        alike = other if book.netting.adjustments else other.without_adjustments()
        own = run._replace(book=book_of(alike, book.times, book.precision, plain))
        runs.append(own.sums(plain))
        todays.append(values_today(own.book))
    found, by_trade = changed(book.netting, change, runs, run.sizes), _of_values(change, *np.swapaxes(todays, 0, 1))
    if change.smaller:
        counts = by_trade.spread > _LEAST_SHARE * by_trade.spread.sum()
        if (_is_too_wide(by_trade) * counts).any() or any(map(_is_too_wide, found.values())):
            return change_of(run, sums, change.smaller(), request)
    value = Figure(by_trade.value.sum(), by_trade.error.sum())
    return {"value": value} | {name: each.figure for name, each in found.items()}
