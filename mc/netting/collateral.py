"""What is at stake on each path, once collateral and initial margin are taken off the netted value."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.studies import CollateralTerms

from .book import Values
from .margins import Margins
from .times import Times


class Stake(NamedTuple):
    """`values` (1 or 3, exposed times, n) by the samples of `Margins`, whose positive part counts; and `errors`."""

    values: Array
    errors: Array


def _beyond(values: Array, threshold: float) -> Array:
    return values - values.clip(-threshold, threshold)


def required(values: Values, terms: CollateralTerms, times: Times) -> Array:
    """The collateral (exposed times, n) that the value a margin period earlier calls for."""
    return _beyond(values.value[times.valued.searchsorted(times.lagged)], terms.threshold)


def _held(values: Values, terms: CollateralTerms, times: Times) -> Array:
    """The collateral that we hold. It is what is required, unless that is too near to the balance of the day before."""
    wanted = required(values, terms, times)
    if not terms.minimum_transfer:
        return wanted

    def after_call(balance: Array, called: Array) -> Array:
        return np.where(np.abs(called - balance) >= terms.minimum_transfer, called, balance)

    balances = [np.zeros(wanted.shape[1])]
    for called in _beyond(values.value[times.valued.searchsorted(times.calls)], terms.threshold):
        balances.append(after_call(balances[-1], called))
    return after_call(np.array(balances)[times.calls.searchsorted(times.lagged)], wanted)


def uncollateralised(values: Values, terms: CollateralTerms | None, times: Times) -> Array:
    """The value at the exposed times. Payments that fell due within a margin period count as not made."""
    now, before = times.valued.searchsorted([times.exposed, times.lagged])
    if terms is None or not terms.period:
        return values.value[now]
    return values.value[now] + (values.paid[now] - values.paid[before])


def stakes(values: Values, margins: Margins | None, terms: CollateralTerms | None, times: Times) -> list[Stake]:
    """Our exposure, theirs, and any initial margin that we post, in the order of `Amount`.

    `values` are at the valued times. Under collateral, every path must have its `margins`.
    """
    now, before = times.valued.searchsorted([times.exposed, times.lagged])
    exposed, error = uncollateralised(values, terms, times), values.error[now]
    received = posted = np.zeros((1, 1, 1))
    if terms and not (terms.period or terms.minimum_transfer):
        error = error * (np.abs(exposed) < terms.threshold + error) * (terms.threshold > 0)
        exposed = exposed.clip(-terms.threshold, terms.threshold)
    elif terms:
        exposed, error = exposed - _held(values, terms, times), error + values.error[before]
    if terms and margins:
        earlier = times.margined.searchsorted(times.lagged)
        received, posted = margins.received[:, earlier], margins.posted[:, earlier]
        error = error + margins.error[earlier]
    found = [Stake(exposed - received, error), Stake(-exposed - posted, error)]
    if margins:
        # Where no margin is needed, this reads that of another time, which then has no weight.
        own = times.margined.searchsorted(times.exposed).clip(max=len(times.margined) - 1)
        found.append(Stake(margins.posted[:, own], margins.error[own]))
    return found
