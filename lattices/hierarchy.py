"""What the ever finer binomial and trinomial lattices of a problem share, and how their Greeks are extrapolated.

Here a level is one whole lattice. An unseen error is one that successive lattices may share, so that their differences
do not show it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.problem import Equation
from fdbsde.solving import LEVELS_NEEDED, LEVELS_READ, Estimate, Hierarchy, SolvedLevels

# The names of the unseen errors that both kinds of lattice have.
EXERCISE, PAYOFF, COEFFICIENTS = "exercise", "payoff between nodes", "coefficients between nodes"
# The relative rounding error of one step, some five units in the last place, and the least scale that it applies to.
ROUNDING, LEAST_SCALE = 1e-15, 1e-6
# Extrapolation doubles a level's error of order dt and adds that of the level before, which is up to twice as large.
EXTRAPOLATED = 4.0
# The error still left in a value, as a multiple of its latest change. If the error is like 1 / sqrt(steps) and the
# steps double, the later changes sum to 1 / (sqrt(2) - 1) = 2.4 times the latest. This is rounded up to 3 for safety.
CHANGES_TO_COME = 3.0


class LatticeHierarchy(Hierarchy):
    """Lattices that each have `growth` times the steps of the one before. A level's data are its `StartGreeks`.

    The error is of first order in the step, which is second order in the size of a move.
    """

    # Converts an order of convergence in `resolution`, which is sqrt(steps), to an order in the steps.
    order_factor = 0.5
    growth: ClassVar[int]
    changes_to_come: ClassVar[float] = CHANGES_TO_COME

    def __init__(self, equation: Equation, coarsest_steps: int) -> None:
        self.equation, self._coarsest_steps = equation, coarsest_steps
        self._continuations: dict[int, float] = {}

    def steps(self, level: int) -> int:
        return self._coarsest_steps * self.growth**level

    def resolution(self, level: int) -> float:
        return math.sqrt(self.steps(level))

    def describe(self, level: int) -> str:
        return f"lattice, of {self.steps(level)} steps,"

    def bumped_value(self, bumped: Equation, level: int) -> float:
        """The value of another equation, on a lattice with the steps of this level."""
        raise NotImplementedError

    def has_staircase(self, bumped: Equation) -> bool:
        """Whether a lattice's value may jump or stand still on the way to that equation, unlike the true value."""
        raise NotImplementedError

    def _decision_at_start(self, level: int, continuation: float) -> tuple[float, float]:
        """Two error bounds for a contract with a date at t = 0, such as a chance to exercise; otherwise zeros.

        `continuation` is this lattice's value c just after that date, and the contract is worth g(c), as in g(c) =
        max(c, payoff). Many lattices may all give the payoff while c is still converging, so that their differences
        show no error.

        Returns the error e that may be left in c, from its changes over the last three lattices, and the second
        difference |g(c - e) - 2 g(c) + g(c + e)|. That is 0 if the decision is the same throughout c +- e, since g is
        then linear. Otherwise it measures what the other decision could change.
        """
        if 0 not in self.equation.schedule.dates:
            return 0.0, 0.0
        self._continuations[level] = continuation
        recent = [self._continuations.get(level - back, continuation) for back in range(LEVELS_NEEDED - 1)]
        error = float(self.changes_to_come * np.abs(np.diff(recent)).max())
        continuations = continuation + error * np.array([-1.0, 0.0, 1.0])
        values = self.equation.schedule.apply(0.0, self.equation.dynamics.start[:, None], continuations)
        return error, float(abs(np.diff(values, 2)[0]))


class StartGreeks(NamedTuple):
    """The Greeks of one lattice at the start.

    Attributes
    ----------
    values : (m,), delta and then any gamma.
    unseen : (m,), bounds on the errors that the differences between lattices may not show.
    jumps : (d,), how far delta may be off because the start is on the wrong side of a free boundary.
    one_sided : whether a boundary is so near that coarser lattices say nothing of the error's leading term.
    z, control : (d,), Z and the dual method's worst drift. A trinomial lattice leaves them empty.
    """

    values: Array
    unseen: Array
    jumps: Array
    one_sided: bool = False
    z: Array = np.zeros(0)
    control: Array = np.zeros(0)


class SolvedLattices(SolvedLevels[LatticeHierarchy]):
    """A hierarchy of lattices, and what was found on its levels."""

    @property
    def greeks(self) -> list[StartGreeks]:
        """The Greeks of the last few lattices, coarsest first."""
        return [level.data for level in self.found.levels[-LEVELS_READ:]]

    def extrapolated(self, values: Sequence[Array]) -> Array:
        """Extrapolate as for the value, unless the Greeks had to be taken from one side of the start."""
        return values[-1] if self.greeks[-1].one_sided else super().extrapolated(values)

    def estimate(self, **fields: Any) -> Estimate:
        """The value and its error, with the fields that differ between the kinds of lattice."""
        hierarchy, found = self.hierarchy, self.found
        values = [each.value for each in found.levels]
        return Estimate(
            value=found.limit.value,
            error=found.error,
            error_parts=found.parts,
            sources=("time", "space"),
            chosen={"steps": hierarchy.steps(found.finest), "levels": len(found.levels)},
            shortfall=found.shortfall,
            status=found.status,
            diagnostics={"values": values, "order": found.limit.order * hierarchy.order_factor},
            **fields,
        )

    def greeks_and_errors(self, judge: SolvedLattices | None) -> tuple[Array, Array]:
        """The Greeks extrapolated from these lattices, and a bound on the error of each.

        `judge` holds the lattices from which errors are estimated. It is `self` if these lattices suffice for that, a
        separately refined solve if the user fixed sizes that do not, and None if no estimate was asked for, which gives
        errors of NaN. The bound is the distance from the Greeks to the limit of those of `judge`, allowing for its
        unseen errors.
        """
        greeks = self.extrapolated([each.values for each in self.greeks])
        if judge is None:
            return greeks, greeks * math.nan
        reference_greeks = np.array([each.values for each in judge.greeks])
        return greeks, judge.distance(greeks, reference_greeks, judge.greeks[-1].unseen)
