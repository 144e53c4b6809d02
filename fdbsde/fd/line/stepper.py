"""One run on one grid: terminal values, the march between exercise dates, and the errors that it can see itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...formulas.compiler import Formula
from ...formulas.tree import Array
from ..hierarchy import StepTooLong
from ..smoothing import correction
from ..spacing import FIRST, SECOND
from ..timegrid import BEGIN, END, EXPLICIT, FRESH, IMPLICIT, LENGTH, Steps, kept_rows
from . import march as kernel
from .cvar import ConditionalCvar
from .mesh import cell_means, sample
from .region import Layout
from .solution import History

# A run keeps every time level up to about this many values, and an even selection beyond.
KEPT_VALUES = 2_000_000
# The compiled loop returns after about this many node steps, so that an interrupt is heard.
_WORK_PER_CALL = 20_000_000
# Takes the steps from one index up to another, keeping the values in the given rows of an array.
Advance = Callable[[int, int, NDArray[np.int64], Array], None]


class March:
    """One run on one grid."""

    def __init__(
        self,
        layout: Layout,
        terms: kernel.Terms,
        nodes: Array,
        anchors: NDArray[np.int64],
        weights: Array,
        steps: Steps,
    ) -> None:
        self.layout, self.pde, self.equation = layout, layout.pde, layout.pde.equation
        self.terms, self.nodes, self.anchors, self.weights, self.steps = terms, nodes, anchors, weights, steps
        self.state = np.zeros((3, len(nodes)))
        self.centre = min(int(nodes.searchsorted(layout.reach.start)), len(nodes) - 1)
        self.scale = 0.0

    def payoff(self, t: float, x: Array) -> Array:
        assert self.pde.payoff_formula is not None
        return self.pde.payoff_formula(t, x)[0]

    def _sides(self, t: float, formula: Formula) -> Array:
        """A function at the nodes (row 0), and its limits from below and above (rows 1 and 2)."""
        x = self.layout.frame.state(t, self.nodes)
        values, bad = sample(formula.address, formula.numbers, t, x, self.anchors, self.layout.scale)
        if bad >= 0:
            raise self.pde.fault(t, x[[bad]])
        return values

    def _exercise(self, t: float, u: Array) -> Array:
        """Let the holder decide, changing u. Returns the result without the smoothing of its kinks."""
        assert self.pde.payoff_formula is not None
        payoff = self._sides(t, self.pde.payoff_formula)
        decided = np.maximum(u, payoff)
        u[:] = cell_means(self.nodes, self.anchors, decided) + correction(payoff[0] - u)
        return decided[0]

    def solve(self, cells: int) -> History:
        """`cells` is the count on the domain proper, which a run on a wider one must share."""
        plan, times, starts = self.steps
        n, count = len(self.nodes), len(plan)
        terminal = self._sides(self.equation.maturity, self.pde.terminal_formula)
        exact, self.state[kernel.VALUE] = terminal[0], cell_means(self.nodes, self.anchors, terminal)
        self.scale = float(np.abs(exact[max(self.centre - n // 16, 0) : self.centre + n // 16 + 1]).max()) + 1e-30
        slots, periods, kept_times = kept_rows(
            times, starts, 1 if self.pde.anticipative else 1 + count * n // KEPT_VALUES
        )
        history = History(kept_times, periods, self.nodes, self.anchors, np.empty((len(kept_times), n)))
        advance: Advance = self._advance
        if self.equation.margin is not None:
            advance = self._with_cvar(history, cells) if self.pde.anticipative else self._with_exogenous_margin()
        batch = 1 + _WORK_PER_CALL // n if self.equation.margin is None else 1 + KEPT_VALUES // (8 * n)
        for period, (first, last) in enumerate(pairwise(starts.tolist())):
            if period:
                exact = self._exercise(times[first], self.state[kernel.VALUE])
            history.values[periods[period]] = exact
            for begin in range(first, last, batch):
                end = min(begin + batch, last)
                advance(begin, end, slots[begin:end], history.values)
        return history

    def _advance(self, begin: int, end: int, slots: NDArray[np.int64], kept: Array, extra: Array | None = None) -> None:
        extra = self.state[:1] if extra is None else extra
        status, t, node = kernel.march(
            self.terms, self.nodes, self.weights, self.steps.plan[begin:end], self.scale, extra, slots, self.state, kept
        )
        if status == kernel.DONE:
            return
        x, u = self.layout.frame.state(t, self.nodes), self.state[kernel.VALUE]
        if status == kernel.NO_CONVERGENCE:
            raise StepTooLong(
                f"the implicit step did not converge at t = {t:.6g}, x = {x[node]:.6g}; the driver may be too steep "
                "or jump in y or z, or the solution may blow up: try more steps, or a shorter maturity"
            )
        with np.errstate(all="ignore"):
            error = self.pde.fault(t, x[[node]], u[node], np.gradient(u, x)[[node]])
        # A coarse grid can overshoot into values that the true solution never takes.
        raise StepTooLong(str(error))

    def _with_cvar(self, history: History, cells: int) -> Advance:
        """Takes one step at a time, each with the margin that the solution so far implies."""
        assert self.equation.margin is not None
        cvar = ConditionalCvar(self.layout, self.equation.margin, self.nodes, self.weights, cells)

        def advance(begin: int, end: int, slots: NDArray[np.int64], kept: Array) -> None:
            for k, step in enumerate(self.steps.plan[begin:end]):
                at_end = cvar(step[END], history, slots[k])
                at_begin = cvar(step[BEGIN], history, slots[k]) if step[FRESH] and step[EXPLICIT] else at_end
                self._advance(begin + k, begin + k + 1, slots[k : k + 1], kept, np.array([at_begin, at_end]))

        return advance

    def _with_exogenous_margin(self) -> Advance:
        """Marches the problem without margin alongside, and hands the norm of its Z to this one."""
        free = March(self.layout, self.terms._replace(nonlinear=0), self.nodes, self.anchors, self.weights, self.steps)
        free.state[:], free.scale = self.state, self.scale
        plan, times, starts = self.steps

        def advance(begin: int, end: int, slots: NDArray[np.int64], kept: Array) -> None:
            if begin > 0 and begin in starts:
                free._exercise(times[begin], free.state[kernel.VALUE])
            values = np.empty((end - begin + 1, len(self.nodes)))
            values[0] = free.state[kernel.VALUE]
            free._advance(begin, end, np.arange(1, len(values)), values)
            t = np.append(plan[begin, BEGIN], plan[begin:end, END])
            size = np.abs(self._slopes(values)) * self._noise(t)
            self._advance(begin, end, slots, kept, np.repeat(size, 2, axis=0)[1:-1])

        return advance

    def _slopes(self, values: Array) -> Array:
        change = np.diff(values)
        slopes = np.zeros_like(values)
        slopes[:, 1:] -= self.weights[FIRST, 1:] * change
        slopes[:, :-1] += self.weights[FIRST + 2, :-1] * change
        return slopes

    def _noise(self, times: Array) -> Array:
        """The diffusion in the frame, a row for each time."""
        frame, formula = self.layout.frame, self.pde.coefficient_formula
        times = times[:1] if self.terms.steady else times
        variances = [formula(t, frame.state(t, self.nodes))[kernel.VARIANCE] for t in times]
        return np.sqrt(variances) * np.exp(-frame.growth * times)[:, None]

    def require_stable(self, omega: float, count: int) -> None:
        plan = self.steps.plan[self.steps.plan[:, IMPLICIT] < self.steps.plan[:, LENGTH]]
        if len(plan):
            sample = plan[np.linspace(0, len(plan) - 1, 9).astype(int)]
            stiffness = (self._noise(sample[:, END]) ** 2 * -self.weights[SECOND + 1]).max(axis=1) / 2
            excess = float((stiffness * sample[:, LENGTH]).max()) * (1 - 2 * omega)
            if excess > 1:
                raise InputError(
                    f"omega = {omega:g} is unstable with steps = {count} on this mesh; "
                    f"use at least {math.ceil(1.05 * excess * count)} steps, fewer points, or omega of 0.5 or more"
                )

    def rounding(self, history: History, fineness: float) -> float:
        """Each step rounds u, and so does each difference across the narrowest cell."""
        size = max(self.scale, abs(history.values[-1, self.centre]))
        return 1e-16 * (size * (len(self.steps.plan) + 0.02 * len(self.nodes) * fineness) + 1e-3 * self.layout.scale)

    def unresolved(self, history: History) -> float:
        """The error of an exercise boundary that lies between nodes.

        It is up to gamma h^2 / 8 and can stay the same over several grids. It averages out as far as the boundary moves
        across cells, except right beside the start.
        """
        nodes, reach, u = self.nodes, self.layout.reach, history.values[-1]
        gap = u - self.payoff(0.0, nodes)
        stopped = gap <= 0
        ends = np.nonzero(stopped[1:] != stopped[:-1])[0]
        ends = ends[(ends >= 2) & (ends < len(nodes) - 3)]
        if not len(ends):
            return 0.0
        row = int(np.searchsorted(-history.times, -0.5 * self.equation.maturity))
        later = history.values[row] <= self.payoff(history.times[row], nodes)
        total = 0.0
        for i in ends:
            near, step = (i + 1, 1) if stopped[i] else (i, -1)
            if near - step in self.anchors:
                continue  # The boundary sits on a kink of the payoff, which is a node.
            ratio = (nodes[near + step] - nodes[near]) / (nodes[near] - nodes[near - step])
            bend = abs(gap[near + step] - gap[near] * (1 + ratio)) / 8
            beside = abs(self.centre - i - 0.5) < 3
            if stopped[self.centre] and not beside:
                continue
            moved = float(np.argmin(np.append(later[near::step], False)))
            distance = float(reach.distance(nodes[[i]])[0])
            beyond = (distance - np.clip(distance, *reach.stops[:, 0])) / reach.deviation
            # Only its movement counts that comes before the state is likely to meet it.
            moved *= min(1.0, 2 * distance**2 / self.equation.maturity)
            total += bend if beside else bend * math.exp(-0.5 * beyond**2) / (1 + moved)
        return total
