"""The ladder of grids in one dimension: terminal values, the march between exercise dates, and what each run keeps."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...formulas.roots import precision
from ...formulas.tree import Array
from ...problem import Equation
from ..ladder import Run, StepTooLong
from ..mesh import FIRST, SECOND, stencil
from ..smoothing import correction
from ..timegrid import BEGIN, END, IMPLICIT, LENGTH, Calendar, Steps
from . import march as kernel
from .layout import Layout, LinePde
from .surface import History, LineSurface, interpolate

if TYPE_CHECKING:
    from ..method import FiniteDifferences

_BASE_CELLS, _BASE_STEPS = 24, 6
# A run keeps every time level up to about this many values, and an even selection beyond.
_KEPT_VALUES = 2_000_000
# The compiled loop returns after about this many node steps, so that an interrupt is heard.
_WORK_PER_CALL = 20_000_000
_NO_NUMBERS = np.zeros(0)
STIFF = True


class LineLadder:
    def __init__(self, equation: Equation, method: FiniteDifferences, cells: int | None, steps: int | None) -> None:
        self.pde = pde = equation.derived(LinePde)
        self.method = method
        self.layout = Layout(pde, method.width)
        self.calendar = Calendar(equation.maturity, equation.dates, pde.break_times)
        self.cells = cells or _BASE_CELLS + len(self.layout.kinks)
        self.steps = steps or self.calendar.steps_for(_BASE_STEPS)
        self.axis = self.layout.axis(self.cells)
        self.smooth, self.truncated = pde.smooth, self.axis.truncated
        self.notes: tuple[str, ...] = ()

    def sizes(self, level: int) -> dict[str, Any]:
        return {"points": (self.cells << level) + 1, "steps": self.steps << level}

    def work(self, level: int) -> float:
        return float(self.cells * self.steps * 4**level)

    def bytes(self, level: int) -> float:
        rows = 60 + 5 * self.calendar.pieces
        return 8.0 * (rows * (self.cells << level) + 10 * (self.steps << level) + 2 * _KEPT_VALUES)

    def surface(self, fine: Run, coarse: Run | None, gain: float) -> LineSurface:
        return LineSurface(self.layout, fine.data, coarse.data if coarse else None, gain)

    def _terms(self, walls: tuple[bool, bool]) -> kernel.Terms:
        pde, frame = self.pde, self.layout.frame
        nonlinear, obstacle = pde.nonlinear_formula, pde.payoff_formula if pde.equation.american else None
        return kernel.Terms(
            pde.coefficient_formula.address,
            pde.coefficient_formula.numbers,
            *((nonlinear.address, nonlinear.numbers) if nonlinear else (0, _NO_NUMBERS)),
            *((obstacle.address, obstacle.numbers) if obstacle else (0, _NO_NUMBERS)),
            steady=bool(pde.steady and not any(frame)),
            growth=float(frame.growth),
            velocity=float(frame.velocity),
            wall_low=walls[0],
            wall_high=walls[1],
            lagged=False,
            frozen_ends=False,
        )

    def run(self, level: int, wide: bool = False) -> Run:
        method, equation, reach = self.method, self.pde.equation, self.layout.reach
        nodes, anchors = self.axis.nodes(1 << level, wide)
        walls = reach.wide_walls if wide else reach.walls
        stiff = equation.american and method.omega == 0.5 and STIFF
        steps = self.calendar.steps(self.steps, 1 << level, method.omega, method.damping, stiff)
        march = March(self.layout, self._terms(walls), nodes, anchors, stencil(nodes, *walls), steps)
        if method.omega < 0.5:
            march.require_stable(method.omega, self.steps << level)
        history = march.solve()
        start = np.array([reach.start])
        value = float(interpolate(history, np.zeros(1), start, 4)[0, 0])
        if 0.0 in equation.dates or equation.american:
            value = max(value, float(march.payoff(0.0, start)[0]))
        return Run(value, march.rounding(history), march.unresolved(history) if equation.american else 0.0, history)


class March:
    """One run on one grid."""

    def __init__(
        self, layout: Layout, terms: kernel.Terms, nodes: Array, anchors: NDArray[np.int64], weights: Array, steps: Steps
    ) -> None:
        self.layout, self.pde, self.equation = layout, layout.pde, layout.pde.equation
        self.terms, self.nodes, self.anchors, self.weights, self.steps = terms, nodes, anchors, weights, steps
        self.state = np.zeros((3, len(nodes)))
        self.centre = min(int(nodes.searchsorted(layout.reach.start)), len(nodes) - 1)
        self.scale = 0.0

    def payoff(self, t: float, x: Array) -> Array:
        assert self.pde.payoff_formula is not None
        return self._finite(t, x, self.pde.payoff_formula(t, x)[0])

    def _finite(self, t: float, x: Array, values: Array) -> Array:
        if not (finite := np.isfinite(values)).all():
            raise self.pde.fault(t, x[[np.argmin(finite)]])
        return values

    def _both_sides(self, t: float) -> tuple[Array, NDArray[np.int64], Array]:
        """The states of the nodes and then of points just below and just above the inner anchors; those anchors; and
        the share of each one's cell that lies below it."""
        x, inner = self.layout.frame.state(t, self.nodes), self.anchors[1:-1]
        at = x[inner]
        margin = 4 * precision(at, self.layout.scale)
        return np.concatenate([x, at - margin, at + margin]), inner, (at - x[inner - 1]) / (x[inner + 1] - x[inner - 1])

    def _terminal(self) -> tuple[Array, Array]:
        """The terminal values as they are, and smoothed: at an anchor, the value whose cell has the right integral."""
        n, maturity = len(self.nodes), self.equation.maturity
        x, inner, share = self._both_sides(maturity)
        values = self._finite(maturity, x, self.pde.terminal_formula(maturity, x)[0])
        exact, (below, above) = values[:n], values[n:].reshape(2, -1)
        smoothed = exact.copy()
        if len(inner) and not self.terms.lagged:
            bend = share * (exact[inner + 1] - above) + (1 - share) * (exact[inner - 1] - below)
            smoothed[inner] = share * below + (1 - share) * above + bend * BEND
        return exact, smoothed

    def _exercise(self, t: float, u: Array) -> Array:
        """Let the holder decide, changing u. Returns the result without the smoothing of its kinks."""
        n = len(u)
        x, inner, share = self._both_sides(t)
        payoff = self.payoff(t, x)
        gap, exact = payoff[:n] - u, np.maximum(u, payoff[:n])
        below, above = np.maximum(u[inner], payoff[n:].reshape(2, -1))
        u[:] = exact
        u[inner] = share * below + (1 - share) * above
        u += correction(gap)
        return exact

    def solve(self) -> History:
        plan, times, starts = self.steps
        n, count = len(self.nodes), len(plan)
        exact, self.state[kernel.VALUE] = self._terminal()
        self.scale = float(np.abs(exact[max(self.centre - n // 4, 0) : self.centre + n // 4 + 1]).max()) + 1e-30

        # Each period has a row for its start, and then the rows of its steps that are kept.
        stride = 1 + count * n // _KEPT_VALUES
        rows = [np.arange(last, first, -stride)[::-1] for first, last in zip(starts[:-1], starts[1:], strict=True)]
        periods = np.cumsum([0, *(len(kept) + 1 for kept in rows)])
        history = History(np.empty(periods[-1]), periods, self.nodes, self.anchors, np.empty((periods[-1], n)))
        slots = np.full(count, -1)
        advance = self._advance if self.equation.margin is None else self._advance_with_margin()
        for period, kept in enumerate(rows):
            first, last, row = starts[period], starts[period + 1], periods[period]
            if period:
                exact = self._exercise(times[first], self.state[kernel.VALUE])
            history.times[row], history.values[row] = times[first], exact
            history.times[row + 1 : periods[period + 1]] = times[kept]
            slots[kept - 1] = np.arange(row + 1, periods[period + 1])
            batch = 1 + _WORK_PER_CALL // n if self.equation.margin is None else 1 + _KEPT_VALUES // (8 * n)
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

    def _advance_with_margin(self) -> Any:
        """Marches the problem without margin alongside, and hands the norm of its Z to this one."""
        free = March(
            self.layout, self.terms._replace(nonlinear=0), self.nodes, self.anchors, self.weights, self.steps
        )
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

    def rounding(self, history: History) -> float:
        """Each step rounds u, and so does each difference across the narrowest cell."""
        n, reach = len(self.nodes), self.layout.reach
        near = slice(max(self.centre - n // 8, 0), self.centre + n // 8 + 2)
        size = max(np.abs(history.values[0, near]).max(), np.abs(history.values[-1, near]).max())
        distances = reach.distance(self.nodes[near])
        narrowest = max(float((distances[1:] - distances[:-1]).min()) / reach.deviation, 1e-16)
        return 2e-16 * (float(size) * (len(self.steps.plan) + 0.02 * n / narrowest) + 1e-3 * self.layout.scale)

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
            ratio = (nodes[near + step] - nodes[near]) / (nodes[near] - nodes[near - step])
            bend = abs(gap[near + step] - gap[near] * (1 + ratio)) / 8
            beside = abs(self.centre - i - 0.5) < 3
            if stopped[self.centre] and not beside:
                continue
            moved = int(np.argmin(np.append(later[near::step], False)))
            distance = float(reach.distance(nodes[[i]])[0])
            beyond = (distance - np.clip(distance, *reach.stops[:, 0])) / reach.deviation
            total += bend if beside else bend * math.exp(-0.5 * beyond**2) / (1 + moved)
        return total

BEND = 1 / 6
