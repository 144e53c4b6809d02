"""The ways in which a lattice can have too few steps for its problem."""

from __future__ import annotations

import math
from typing import ClassVar

from fdbsde.errors import InputError
from fdbsde.solving import TooCoarse


class TooFewSteps(InputError, TooCoarse):
    """A failure that a lattice of `needed` steps may not have. Its `aim` completes "too coarse for"."""

    aim: ClassVar[str]

    def __init__(self, steps: int, needed: int) -> None:
        super().__init__(f"steps = {steps} is too coarse for {self.aim}; use at least {needed}")
        self.steps, self.needed = steps, needed
        self.levels = max(math.ceil(math.log2(needed / steps)), 1)


class NotMonotone(TooFewSteps):
    """The step would give some successor a negative weight."""

    aim = "the scheme to be monotone with this driver"


class CrowdedInterfaces(TooFewSteps):
    """The coefficients of an `sde` jump twice within about a move."""

    aim = "a node to lie between two jumps of the model's coefficients"


class CloseBarriers(TooFewSteps):
    """Nearly all nodes beside the start can reach a barrier in one step."""

    aim = "nodes to lie between the barriers"


class FastBarrier(TooFewSteps):
    """One step carries the state much further toward a barrier than the others do."""

    aim = "a barrier to be watched while it or the state moves fast"


class DegenerateBarrier(TooFewSteps):
    """The noise of an `sde` all but ends at a barrier, and its drift leads away."""

    aim = "the noise to be about even beside a barrier"


class OutOfReach(Exception):
    """Refinement cannot get past a `failure`: the `steps` that it asked for are `too_dear`, or it came again."""

    def __init__(self, failure: TooFewSteps, steps: int, too_dear: bool) -> None:
        self.failure, self.steps, self.too_dear = failure, steps, too_dear
