"""Backward induction on a trinomial lattice, through the dates of the schedule.

A break point is a node on a kink, or an end. A decision is a switch of a date's condition that depends on y, as
exercise does. A clearance is the small distance from a kink at which a formula surely has the value of one side.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import SolverError
from fdbsde.formulas import Array, component, evaluate, has_stairs, switches, unroll
from fdbsde.problem import Domain, Equation, fault

from ..failures import NotMonotone
from ..payoffs.projection import formulas_at, kinks_at
from ..trees import along
from ..walks.kinks import KinkFinder
from ..walks.lamperti import Lamperti
from .branches import DONE, HELD, LINEAR, MIRRORED, TOO_STEEP, Branches, march, new_stencil
from .layout import GROWTH, Anchors, TrinomialLayout

# The kernel returns after about this many nodes, so that Ctrl-C is heard.
_NODES_PER_CALL = 10_000_000
# Offsets to below and above a node, in clearances. At three, a formula has the value of that side even if the node
# itself lies slightly off the kink.
_SIDES = 3 * np.array([[-1.0], [1.0]])
# Where the kinks of a formula cannot be read, each gap is probed at these shares.
_PROBES = (np.arange(8)[:, None] + 0.5) / 8
# The derivatives of u before a date are differences over this share of a gap.
_NUDGE = 1e-2
# So many nodes beside a bound without noise have no gamma. Empirical.
_BENT_NODES = 4
# The perturbed lattice raises the variance to this multiple of |drift| gap. With less than that, too few paths go
# against the drift. Empirical.
_PERTURBED_MARGIN = 3.0
_STATE_AND_VALUE = frozenset({"x", "y"})


class Perturbation(NamedTuple):
    """Changes to a lattice, whose effects on the value show errors that refinement may not.

    Attributes
    ----------
    variance : whether to raise further a variance that is small beside the drift, and widen a law narrower than a gap.
    payoffs : 1 to raise the values at a date's nodes by as much as the payoff between nodes exceeds its chord, -1 to
        lower them by as much as it falls short, and 0 for neither.
    jump : a node on a coefficient's jump normally reads the coefficient from below. At this state it reads from above.
    """

    variance: bool = False
    payoffs: int = 0
    jump: float | None = None


class TrinomialInduction:
    """One lattice. Once it has run, `misses_kinks` says whether a payoff had a kink or a decision between two nodes."""

    def __init__(
        self, equation: Equation, steps: int, spare: float = 0.0, perturbation: Perturbation | None = None
    ) -> None:
        self.equation, self._steps, self._perturbation = equation, steps, perturbation or Perturbation()
        self.layout = TrinomialLayout(equation, steps, spare)
        self.x, self.misses_kinks = self.layout.x, False
        sides = self.x.copy()
        for jump in equation.derived(Anchors).jumps:
            side = _SIDES[int(jump == self._perturbation.jump), 0] * equation.derived(KinkFinder).clearance(jump)
            sides[np.argmin(np.abs(self.x - jump))] = np.clip(jump + side, *self.x[[0, -1]])
        # The two ends (2, gaps) of each gap, on its own side of any jump.
        ends = np.array([self.x[:-1], self.x[1:]])
        self._gap_ends = ends - _SIDES * equation.derived(KinkFinder).clearance(ends)
        self._stencil = new_stencil(self.x, sides, (self._end(self.x[0]), self._end(self.x[-1])))

    def _end(self, x: float) -> float:
        """How u continues beyond the end node x.

        It is linear where the nodes merely stop, constant at a bound of the state without noise, and mirrored at a
        bound with noise, which reflects.
        """
        if x not in self.equation.derived(Lamperti).bounds:
            return LINEAR
        return HELD if self.equation.derived(Domain).is_quiet(0, x) else MIRRORED

    def levels(self, wanted: Iterable[int]) -> Iterator[tuple[int, Array]]:
        """Each wanted level, latest first, with u at its nodes just after any date."""
        dates, goals = self.layout.dates, set(wanted)
        top, u = max(dates), np.zeros(len(self.x))
        lowest = min(goals, default=top)
        for level in sorted((each for each in {*goals, *dates} if each >= lowest), reverse=True):
            if level < top:
                u = self._nodes_before(dates[top], u) if top in dates else u.copy()
                self._descend(u, top, level)
                top = level
            if level in goals:
                yield level, u

    def solve(self) -> Array:
        """u at the nodes just after t = 0."""
        _, u = next(self.levels([0]))
        return u

    def _descend(self, u: Array, top: int, bottom: int) -> None:
        """Take u, in place, from the level `top` down to `bottom`. No date lies between them."""
        branches, times, dates = self.equation.derived(Branches), self.layout.times, self.layout.dates
        period = min(t for level, t in dates.items() if level >= top) - times[bottom]
        # The step's margin on |drift| gap, and the factor that widens a narrow law. 1 and 0 add the least variance.
        scalars = np.array([_PERTURBED_MARGIN, 1 / math.sqrt(period)] if self._perturbation.variance else [1.0, 0.0])
        while top > bottom:
            first = max(bottom, top - 1 - _NODES_PER_CALL // len(u))
            span = times[first : top + 1]
            status, level, node = march(branches.step.handle, branches.limits.handle, self._stencil, span, scalars, u)
            if status == TOO_STEEP:
                raise NotMonotone(self._steps, GROWTH * self._steps)
            if status != DONE:
                raise self._fault(span[level], node, u)
            top = first

    def _fault(self, t: float, node: int, u: Array) -> SolverError:
        """The error to raise when the step from u gave a value that is not finite at this node."""
        x, grad = self.x[node : node + 1, None], np.gradient(u, self.x)[node : node + 1]
        z = grad * evaluate(self.equation.dynamics.diffusion()[0][0], t=t, x=x)
        return fault(self.equation, t, x, u[node], z=z, grad=grad[:, None])

    def read(self, u: Array, x: Array) -> Array:
        """u, its slope and its curvature (3, n), from cubics that cross no break point; linear beyond the nodes."""
        nodes, break_points, inside = self.x, self.layout.break_points, x.clip(self.x[0], self.x[-1])
        # Choose four nodes around each state's gap, between the break points `low` and `high` that enclose it.
        cell = (np.searchsorted(nodes, inside, side="right") - 1).clip(0, len(nodes) - 2)
        piece = np.searchsorted(break_points, cell, side="right")
        low, high = break_points[piece - 1], break_points[piece]
        first_node = np.maximum(np.minimum(cell - 1, high - 3), low)
        cubic_nodes = np.minimum(first_node + np.arange(4)[:, None], high)
        # Newton's divided differences, in place, and then Horner's rule. A piece of fewer nodes gets a lower degree.
        points, table = nodes[cubic_nodes], u[cubic_nodes]
        for order in range(1, 4):
            spans = np.where(first_node + order <= high, points[order:] - points[:-order], math.inf)
            table[order:] = np.diff(table[order - 1 :], axis=0) / np.where(spans > 0, spans, math.inf)
        value, slope, curvature = table[3], np.zeros(len(x)), np.zeros(len(x))
        for order in (2, 1, 0):
            offset = inside - points[order]
            curvature = 2 * slope + offset * curvature
            slope = value + offset * slope
            value = table[order] + offset * value
        return np.array([value + slope * (x - inside), slope, curvature])

    def lacks_gamma(self, x: Array) -> NDArray[np.bool_]:
        """Which states lie beside a bound without noise, where the raised variance bends u on every lattice."""
        (lower, upper), reach = self._stencil.ends, min(_BENT_NODES, len(self.x) - 1)
        return ((lower == HELD) & (x < self.x[reach])) | ((upper == HELD) & (x > self.x[-1 - reach]))

    def before(self, date: float, u: Array, x: Array) -> Array:
        """u just before a date or maturity at any states, from the nodes just after it."""
        if date == self.equation.maturity:
            return along(self.equation.terminal, x, t=date)
        return self._apply_date(date, u, x)[0]

    def _apply_date(self, date: float, u: Array, x: Array) -> tuple[Array, list[Array]]:
        """u before a date, and the values of its switches in y, such as the gain from exercise."""
        # Events move the state forward through the conditions, which are listed latest first. u is read at the final
        # state, and each condition then updates it at the state that held before that condition.
        conditions, states = self.equation.schedule.at(date), [x]
        for each in conditions[::-1]:
            moved = along(component(each.state, 0), states[-1], t=date) if each.state else states[-1]
            states.append(moved)
        y, gains = self.read(u, states.pop())[0], list[Array]()
        for each in conditions:
            x = states.pop()
            decisions = [] if each.continuous else switches([unroll(each.update, 1)], _STATE_AND_VALUE)
            gains += [along(switch, x, t=date, y=y) for switch in decisions if "y" in switch.variables]
            y = along(each.update, x, t=date, y=y)
        return y, gains

    def read_before(self, level: int, u: Array, x: Array) -> Array:
        """u, its slope and its curvature (3, n), just before any date on this level."""
        if level not in self.layout.dates:
            return self.read(u, x)
        nudge = _NUDGE * np.interp(x, self.x, self._stencil.larger)
        down, here, up = (self.before(self.layout.dates[level], u, x + side * nudge) for side in (-1, 0, 1))
        return np.array([here, (up - down) / (2 * nudge), (up - 2 * here + down) / nudge**2])

    def _nodes_before(self, date: float, u: Array) -> Array:
        """u at the nodes just before a date. A node on a jump weighs each side by its gap."""
        before, inner = functools.partial(self.before, date, u), self.layout.break_points[1:-1]
        values, kinks = before(self.x), self.x[inner]
        below, above = map(before, kinks + _SIDES * self.equation.derived(KinkFinder).clearance(kinks))
        values[inner] = below + (above - below) * (self.x[inner + 1] - kinks) / (self.x[inner + 1] - self.x[inner - 1])
        if len(probes := np.append(self._between_nodes(date), self._around_decisions(date, u))):
            self.misses_kinks = True
            if self._perturbation.payoffs:
                values += self._perturbation.payoffs * self._departures(before, probes)
        values = self.equation.derived(Branches).limits(date, self.x, y=values)[0]
        if not (finite := np.isfinite(values)).all():
            bad = self.x[~finite]
            state = bad[np.argmin(np.abs(bad - self.equation.dynamics.start[0]))][None]
            raise fault(self.equation, date, state)
        return values

    def _between_nodes(self, date: float) -> Array:
        """States on both sides of each kink that has no node of its own, and between such kinks."""
        if any(map(has_stairs, formulas_at(self.equation, date))):
            return (self.x[:-1] + _PROBES * np.diff(self.x)).ravel()
        kinks = kinks_at(self.equation, date)
        kinks = kinks[(self.x[0] < kinks) & (kinks < self.x[-1])]
        sides = kinks + _SIDES * self.equation.derived(KinkFinder).clearance(kinks)
        missed = np.equal(*np.searchsorted(self.x[self.layout.break_points], sides))
        middles = (kinks[1:] + kinks[:-1]) / 2
        return np.concatenate([sides[:, missed].ravel(), middles[missed[1:] | missed[:-1]]])

    def _around_decisions(self, date: float, u: Array) -> Array:
        """States throughout each gap in which a decision of a date changes."""
        if date == self.equation.maturity:
            return np.zeros(0)
        changes = np.full(len(self.x) - 1, False)
        _, gains = self._apply_date(date, u, self._gap_ends.ravel())
        for gain in gains:
            changes |= np.not_equal(*(gain.reshape(2, -1) > 0))
        return (self.x[:-1] + _PROBES * np.diff(self.x))[:, changes].ravel()

    def _departures(self, before: Callable[[Array], Array], probes: Array) -> Array:
        """For each node, the most by which the payoff at `probes` in its two gaps lies beyond the gap's chord.

        Only departures in the perturbation's direction count: above the chord for 1, and below it for -1.
        """
        ends = np.sort(self._gap_ends.ravel())
        beyond = self._perturbation.payoffs * (before(probes) - np.interp(probes, ends, before(ends)))
        largest_departures, node_above = np.zeros(len(self.x)), np.searchsorted(self.x, probes).clip(1, len(self.x) - 1)
        for nodes in (node_above - 1, node_above):
            np.fmax.at(largest_departures, nodes, beyond)
        return largest_departures
