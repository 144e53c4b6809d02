"""Swaps by bond prices, which in Hull and White's model are exp(level - duration x).

A swap is worth its fixed bonds, which depend on x alone, and the floating payment of its running period with the
notional. That is the bond for the period's end, over the price of the same bond at the period's start.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node, evaluate
from fdbsde.kernels import at, exp, kernel
from fdbsde.studies import SwapTerms

from .paths import Paths
from .tables import NodeValues
from .times import Places, Times

# The columns of a term, which is AMOUNT exp(BY_FIXING x at its fixing - BY_STATE x now).
_AMOUNT, _BY_STATE, _BY_FIXING = range(3)


def _bonds(bond: Node, t: Array | float, maturities: Array | float) -> tuple[Array, Array]:
    """The prices at x = 0 of some bonds, and their durations. The arguments broadcast."""
    t, maturities = np.broadcast_arrays(t, maturities)
    at_zero, above = (evaluate(bond, t=t.ravel(), y=maturities.ravel(), x=np.full((1, 1), x)) for x in (0.0, 1.0))
    return at_zero.reshape(t.shape), np.log(at_zero / above).reshape(t.shape)


def _amounts(swap: SwapTerms) -> Array:
    """How much of the bond for each reset a swap holds, before it starts."""
    amounts = np.append(1.0, -swap.fixed * np.diff(swap.resets))
    amounts[-1] -= 1
    return amounts


def swap_today(swap: SwapTerms) -> tuple[float, float]:
    """The value at t = 0, and its rounding error."""
    return float(_amounts(swap) @ _bonds(swap.bond, 0.0, swap.resets)[0]), 1e-15 * len(swap.resets)


def fixed_bonds(swap: SwapTerms, t: Array, x: Array, instant: float) -> NodeValues:
    """The part of a swap's value that x decides, at times (m,) just after the paths' and at states (m, nodes)."""
    prices, durations = _bonds(swap.bond, t[:, None], swap.resets)
    values = np.zeros_like(x)
    for k, (amount, running) in enumerate(zip(_amounts(swap), t.searchsorted(swap.resets), strict=True)):
        values[:running] += amount * prices[:running, k, None] * np.exp(-durations[:running, k, None] * x[:running])
    # The bonds are read two instants late, and do not change by their notional in a year.
    return NodeValues(values, np.full_like(x, 2 * instant), np.ones(x.shape, dtype=bool))


class FixedTerms(NamedTuple):
    """Sums of `terms` that depend on a past fixing. Each has its increasing place, and the place of its fixing."""

    places: Places
    fixings: Places
    terms: Array

    def add(self, paths: Paths, rows: Places, out: Array) -> None:
        """Add the sums at some rows to an array (rows, n)."""
        firsts, lasts = (self.places.searchsorted(paths.places[rows], side) for side in ("left", "right"))
        if len(rows) and firsts[0] < lasts[-1]:
            needed = slice(firsts[0], lasts[-1])
            fixings, which = np.unique(self.fixings[needed], return_inverse=True)
            spans, x = np.array([firsts, lasts]) - firsts[0], paths.along(0)[rows]
            _add_terms(self.terms[needed], spans, which, paths.past(0, fixings), x, out)


@kernel
def _add_terms(terms: Array, spans: Places, which: NDArray[np.intp], fixed: Array, x: Array, out: Array) -> None:
    n = x.shape[1]
    for row in range(len(x)):
        now, total = at(x, row * n), at(out, row * n)
        for k in range(spans[0, row], spans[1, row]):
            amount, by_state, by_fixing = terms[k, _AMOUNT], terms[k, _BY_STATE], terms[k, _BY_FIXING]
            then = at(fixed, which[k] * n)
            for m in range(n):
                total[m] += amount * exp(by_fixing * then[m] - by_state * now[m])


def _sorted(places: Places, fixings: Places, *columns: Array) -> FixedTerms:
    order = places.argsort(kind="stable")
    return FixedTerms(places[order], fixings[order], np.column_stack(columns)[order])


class Floating:
    """What some swaps with their quantities owe to fixings: a part of their `value` at some places, and `payments`."""

    def __init__(self, swaps: Iterable[tuple[float, SwapTerms]], times: Times, places: Places) -> None:
        # For each period, the notional and the fixed payment with it.
        periods: dict[tuple[float, float], Array] = defaultdict(lambda: np.zeros(2))
        for quantity, swap in swaps:
            for start, end in zip(swap.resets[:-1].tolist(), swap.resets[1:].tolist(), strict=True):
                periods[start, end] += quantity, quantity * (1 + swap.fixed * (end - start))
        (starts, ends), (notionals, fixed) = np.transpose(list(periods)), np.transpose(list(periods.values()))
        prices, durations = _bonds(swap.bond, starts, ends)
        fixings, paying, amounts = times.places(starts), times.places(ends), notionals / prices

        firsts, lasts = places.searchsorted(fixings), places.searchsorted(paying)
        period = np.repeat(np.arange(len(starts)), lasts - firsts)
        running = places[np.concatenate([np.arange(*span) for span in zip(firsts, lasts, strict=True)])]
        later, later_durations = _bonds(swap.bond, times.times[running], ends[period])
        self.value = _sorted(running, fixings[period], amounts[period] * later, later_durations, durations[period])

        none = np.zeros(len(starts))
        columns = np.append(amounts, -fixed), np.append(none, none), np.append(durations, none)
        self.payments = _sorted(np.tile(paying, 2), np.tile(fixings, 2), *columns)
