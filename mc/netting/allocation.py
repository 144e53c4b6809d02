"""Each leg's share of the exposures and the adjustments, by Euler's rule: its own value where the set is exposed.

Collateral is shared in proportion to the values that it was called on, as Pykhtin and Rosen (2010) do. Margin received
scales all shares alike. Margin posted is shared by each leg's mean loss in the tail of the set's.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.studies import Amount

from .book import Book, Values
from .collateral import Stake, required, uncollateralised
from .decay import Weights
from .margins import InnerScenarios
from .paths import Paths
from .tails import AT_RISK, Chances, tails

# The parts of a share: itself, the error of the leg's own values, its size before any cancelling, and its change with
# the coarser rule in time.
SHARE, OWN_ERROR, GROSS, BY_RULE, SHARE_PARTS = range(5)


class Allocation(NamedTuple):
    """The shares in the two exposures (legs, 2, dates, parts), and in the `adjustments` (legs, each, parts)."""

    profile: Array
    adjustments: Array

    @classmethod
    def total(cls, blocks: Iterable[Allocation]) -> Allocation:
        return cls(*(np.sum(each, axis=0) for each in zip(*blocks, strict=True)))


def _ratio(above: Array, below: Array, where: NDArray[np.bool_]) -> Array:
    return np.divide(above, below, out=np.zeros(where.shape), where=where)


def _parts(values: Array, errors: Array, weights: Array, sizes: Array) -> Array:
    """The parts (times, 3) before `BY_RULE`, from arrays (times, n). `sizes` are those of the weights."""
    pairs = (values, weights), (errors, sizes), (np.abs(values), sizes)
    return np.transpose([np.einsum("tn,tn->t", *pair) for pair in pairs])


def _integrated(by_time: Array, rules: Array) -> Array:
    """All parts of a share in an adjustment, from those (..., times, 3) at the times of the two rules."""
    finer, coarser = rules
    return np.concatenate([finer @ by_time, (by_time[..., SHARE] @ (coarser - finer))[..., None]], axis=-1)


def allocated(
    book: Book, paths: Paths, values: Values, stakes: list[Stake], weights: Weights, inner: InnerScenarios | None,
    counts: tuple[int, ...],
) -> Allocation:  # fmt: skip
    """What a block adds to the means over `counts` of paths: all of them, and the margined ones."""
    netting, times, terms = book.netting, book.times, book.netting.collateral
    now, before = times.valued.searchsorted([times.exposed, times.lagged])
    unsecured, secured_share = uncollateralised(values, terms, times), np.zeros((1, 1))
    if terms:
        collateral = required(values, terms, times)
        unsecured, secured_share = unsecured - collateral, _ratio(collateral, values.value[before], collateral != 0)
    # Each side's exposure as a multiple of what is unsecured. A call that was too small to make belongs to no leg.
    exposures = [np.maximum(stake.values[0], 0) for stake in stakes[: Amount.POSTED]]
    factors = [_ratio(each, unsecured, (each > 0) & (unsecured != 0)).clip(-1, 1) / counts[0] for each in exposures]
    on_dates = [(weights.discount * each)[times.profile] for each in factors]
    integrands = {
        row: weights.adjustments[row] * factors[each.amount]
        for row, each in enumerate(netting.adjustments.values())
        if each.amount != Amount.POSTED
    }
    sizes = {row: np.abs(each) for row, each in integrands.items()}
    found = Allocation(
        np.zeros((len(netting.legs), len(factors), len(times.profile), SHARE_PARTS)),
        np.zeros((len(netting.legs), len(netting.adjustments), SHARE_PARTS)),
    )
    starts = []
    for leg, own in enumerate(book.by_leg(paths, paths.rows(times.valued))):
        shares, errors = uncollateralised(own, terms, times), own.error[now]
        if terms:
            shares, errors = shares - secured_share * own.value[before], errors + secured_share * own.error[before]
        for side, each in enumerate(on_dates):
            found.profile[leg, side, :, :BY_RULE] = _parts(
                shares[times.profile], errors[times.profile], each, abs(each)
            )
        for row, each in integrands.items():
            found.adjustments[leg, row] = _integrated(_parts(shares, errors, each, sizes[row]), times.weights)
        if inner and "mva" in netting.adjustments:
            starts.append(np.array([own.value[now, : inner.margined], own.error[now, : inner.margined]]))
    if inner and starts:
        row = list(netting.adjustments).index("mva")
        costs = weights.adjustments[row][:, : inner.margined] * stakes[Amount.POSTED].values[0] / counts[1]
        found.adjustments[:, row] = _integrated(_of_margin(inner, paths, values, starts, costs), times.weights)
    return found


def _of_margin(inner: InnerScenarios, outer: Paths, values: Values, starts: list[Array], costs: Array) -> Array:
    """The parts (legs, exposed times, 3) of the shares in the `costs` (exposed times, n) of the margin posted.

    `starts` has each leg's values and errors (2, exposed times, n).
    """
    times, tail = inner.book.times, 1 - inner.rule.level
    found = np.zeros((len(starts), len(times.exposed), BY_RULE))
    for branching in inner.branchings(outer):
        place, columns, weights = times.margined[branching.number], branching.columns, branching.weights
        if times.exposed[row := times.exposed.searchsorted(place)] != place:
            continue
        changes = inner.changes(branching, values, inner.revalued(branching.paths))
        chances = Chances(*np.full((2, len(changes)), tail))
        at_risk = tails(changes, -1.0, changes, weights, (0, inner.count), chances)[:, AT_RISK, None]
        # The value at risk is found from above, to within a small share of the range of the losses.
        in_tail = weights * (-changes >= at_risk - 1e-6 * np.ptp(changes, axis=1)[:, None])
        losses = -(in_tail * changes).sum(axis=1)
        scaled = (in_tail * _ratio(costs[row, columns], losses, losses > 0)[:, None]).reshape(1, -1)
        for leg, later in enumerate(inner.book.by_leg(branching.paths, np.array([len(branching.paths.t) - 1]))):
            value, error = starts[leg][:, row, columns].repeat(inner.count, axis=1)
            found[leg, row] += _parts(value - later.value - later.paid, error + later.error, scaled, abs(scaled))[0]
    return found
