"""A step that a continuous barrier may end early.

The defect is that of `steering.py`, in the mean over the bridge between the step's ends. At a touch the path takes the
rebate, and the driver and the gains of the hedge stop. So the defect vanishes where the fit is right and linear, and an
error in the chance of a touch matters only as far as it is not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array

from ..engine.bridge import Bridge, Gauge, touches
from ..engine.states import States


class Stopped(NamedTuple):
    """By path: the chance of `survival`, and the means of the `rebate`, of the same `discounted`, of the time `lived`
    before a touch, and of the `gains`."""

    survival: Array
    rebate: Array
    discounted: Array
    lived: Array
    gains: Array

    def with_jump_over(self, beyond: NDArray[np.bool_], rebates: Array, discount: float, length: float) -> Stopped:
        """If the paths that survive then jump, and some land `beyond` the barrier, where they get these `rebates`."""
        ended = self.survival * beyond
        return self._replace(
            survival=self.survival - ended,
            rebate=self.rebate + ended * rebates,
            discounted=self.discounted + ended * discount * rebates,
            lived=self.lived + ended * length,
        )


class Departure(NamedTuple):
    """Paths at the start of a step, by face: the `rooms`, their variances in a unit of time, and the fit's `slopes` in
    them, all (faces, n); and the move of the raw state `across` each face, (faces, d, n), where it is needed."""

    rooms: Array
    variances: Array
    slopes: Array
    across: Array

    @classmethod
    def of(cls, bridge: Bridge, gauge: Gauge, states: States, z: Array) -> Departure:
        loadings = bridge.loadings(gauge, states, states.step)
        variances = np.einsum("fkn,fkn->fn", loadings, loadings)
        divisors = np.where(variances > 0, variances, np.inf)
        across = np.zeros((len(loadings), 0, states.count))
        if bridge.pays_by_state:
            units = loadings / np.sqrt(divisors)[:, None]
            across = np.array([(states.moved(unit) - states.moved(-unit)) / 2 for unit in units])
        return cls(gauge.rooms, variances, np.einsum("fkn,kn->fn", loadings, z) / divisors, across)

    def repeated(self, copies: int) -> Departure:
        return Departure(*(np.tile(each, copies) for each in self))

    def stopped(self, bridge: Bridge, start: States, end: States, arrival: Gauge, rate: float, gains: Array) -> Stopped:
        """`gains` are those of the whole step, and `rate` is that of the discount."""
        length, loadings = end.t - start.t, bridge.loadings(arrival, end, start.step)
        variances = length / 2 * (self.variances + np.einsum("fkn,fkn->fn", loadings, loadings))
        survival, near, chances, shares, chords = touches(self.rooms, arrival.rooms, variances)
        (rebate, discounted, lived), gains = np.zeros((3, start.count)), gains.copy()
        lived[near] = length * np.sum(chances * shares, axis=0)
        # At the touch, W is on the line between its ends but for the chord. A face without noise has no bridge.
        forgone = (1 - shares) * gains[near] + chords * self.slopes.take(near, 1)
        gains[near] -= np.sum(chances * forgone * (self.variances.take(near, 1) > 0), axis=0)
        paid = bridge.fixed_payment
        if paid == 0 or not len(near):
            return Stopped(survival, rebate, discounted, lived, gains)
        first, last = start.raw[:, near], end.raw[:, near]
        for face, (chance, share) in enumerate(zip(chances, shares, strict=True)):
            amounts: Array | float | None = paid
            if amounts is None:
                across = self.across[face][:, near] if bridge.pays_by_state else np.zeros_like(first)
                amounts = bridge.payment(face, start.t + share * length, first + share * (last - first), across)
            rebate[near] += chance * amounts
            discounted[near] += chance * np.exp(rate * length * share) * amounts
        return Stopped(survival, rebate, discounted, lived, gains)
