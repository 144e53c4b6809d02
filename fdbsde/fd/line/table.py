"""Many problems of one structure on a line, each solved from its survey to its Greeks in one compiled call.

A row takes the same grids and the same error as `solve` would give it. Only the plain way of `refine` is followed here:
a row that fails, or needs a wider domain or a very fine grid, is left unsolved, for `solve` to take.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...formulas.abi import FormulaTable
from ...formulas.tree import Array
from ...problem.breaks import BREAK_MARGIN
from ...problem.comparison import comparison_bounds
from ...problem.equation import Equation
from ...problem.rows import Rows, alike_rows, has_plain_structure
from ...problem.statement import Problem
from ...runtime.bisection import count_below
from ...runtime.jit import bare, helper, kernel
from ...runtime.pointers import borrowed
from ...runtime.threads import checkpoint
from ...solving.extrapolation import LEVELS_NEEDED, limit_after_doubling
from ...solving.refinement import FIRST_ORDER_GAIN, explained_changes, leeway, needs_truncation
from ...solving.rows import RowResults, RowTable
from ...solving.sequences import LEVELS_READ
from ...solving.withholding import lost_in_rows
from ..backward import LASTING_WORK
from ..domain.axis import CellCounts, base_mesh
from ..domain.extent import LIKELY, even_states
from ..error_rule import LastGrids, regular_errors
from ..jumps import NO_JUMPS, Recurrence
from ..many_dates import affordable_factor, period_spread, short_period, wanted_factor
from ..spacing import apportion
from ..timegrid import Stepping, cut_into_pieces, piece_lengths, steps_for
from ..values import on_a_line, row_at
from .compiled import COEFFICIENTS, VARIANCE, CompiledLine, formula
from .dated import copy_row
from .grid import (
    BASE_CELLS,
    BASE_STEPS,
    DAMPING,
    WIDTH,
    Layout,
    Regularity,
    Summary,
    least_steps,
    regularity,
    solve_grid,
)
from .kinks import find_kinks, gather_nodes, value_at
from .pde import LinePde
from .reading import LineGrid
from .survey import NO_DISPLACEMENT, is_sound, survey_line
from .unresolved import upwinding_overshoot

# The columns of the results. VALUES and ERRORS each begin four: u, delta, gamma and theta.
_VALUES, _ERRORS, _VARIANCE, _COLUMNS = 0, 4, 8, 9
# A call of the kernel takes so many rows, so that an interrupt is heard.
_ROWS_A_CALL = 32


class Request(NamedTuple):
    """The target is `tol`, or if that is 0, as in `Defaults`. With `cells` and `steps`, one grid is solved instead."""

    tol: float
    relative_error: float
    least_scale: float
    cells: int
    steps: int
    width: float = WIDTH


class _Points(NamedTuple):
    """The `times` (m,) and the increasing `states` (m, n) at which u and its errors are `found` (2, m, n)."""

    times: Array
    states: Array
    found: Array


_NO_POINTS = _Points(np.zeros(0), np.zeros((0, 0)), np.zeros((2, 0, 0)))


@bare
def _work(layout: Layout, level: int) -> float:
    return float((((layout.base.last - layout.base.first) << level) + 1) * (layout.counts.sum() << level))


@helper
def _truncation(line: CompiledLine, layout: Layout, level: int, value: float, no_jumps: Recurrence) -> float:
    """Bound the cost of cutting off the domain by twice what a wider one changes, as `GridHierarchy` does."""
    if layout.base.anchors[-1] == layout.base.last - layout.base.first:
        return 0.0
    return 2 * abs(solve_grid(line, layout, level, True, False, no_jumps).value - value)


@helper
def _set_greeks(
    line: CompiledLine, layout: Layout, finest: Summary, level: int, greeks: Array, unseen: Array, gain: float,
    caution: float, truncation: float, out: Array,
) -> None:  # fmt: skip
    """Write the Greeks and their errors, from those of the last grids. `greeks` has a row for each level."""
    extent, reported = layout.survey.extent, np.empty((1, 4))
    # Extrapolation would not keep an American value convex.
    gain = 0.0 if line.structure.traits.has_free_boundary else gain
    for k in range(4):
        reported[0, k] = greeks[level, k] + gain * (greeks[level, k] - greeks[level - 1, k])
    low, high = even_states(extent, 2, LIKELY)
    resolutions = np.empty(LEVELS_READ)
    for k in range(LEVELS_READ):
        resolutions[k] = 1 << (level + 1 - LEVELS_READ + k)
    grids = LastGrids(
        resolutions=resolutions,
        window=np.full(1, min(high, extent.ends[1]) - max(low, extent.ends[0])),
        maturity=line.maturity,
        points=len(finest.grid.mesh.nodes),
        steps=layout.counts.sum() << level,
        rounding=finest.rounding,
        caution=caution,
        unseen=truncation + finest.free_boundary + finest.upwinding,
    )
    last = greeks[level + 1 - LEVELS_READ : level + 1].reshape(1, LEVELS_READ, 4)
    errors = regular_errors(grids, np.full((1, 1), line.start), last, reported)
    for k in range(1, 4):
        out[_VALUES + k], out[_ERRORS + k] = reported[0, k], errors[0, k] + unseen[k]


@helper
def _tabulate(grids: tuple[LineGrid, LineGrid, LineGrid], gain: float, points: _Points) -> bool:
    """Extrapolate u at the points from the first two grids, the finest. Returns whether all points lie within them.

    The error is the distance from the same extrapolation of the last two.
    """
    nodes, (growth, velocity), n = grids[0].mesh.nodes, grids[0].mesh.frame, points.states.shape[1]
    w, u = np.empty(n), np.empty((3, n))
    for k, t in enumerate(points.times):
        shrinking = math.exp(-growth * t)
        for i in range(n):
            w[i] = (points.states[k, i] - velocity * t) * shrinking
        if w[0] < nodes[0] or w[-1] > nodes[-1]:
            return False
        for level in range(3):
            on_a_line(grids[level].mesh.nodes, row_at(grids[level].history, t), w, u[level])
        for i in range(n):
            fine, coarse = u[0, i] + gain * (u[0, i] - u[1, i]), u[1, i] + gain * (u[1, i] - u[2, i])
            points.found[0, k, i], points.found[1, k, i] = fine, abs(fine - coarse)
    return True


@helper
def _refine(
    line: CompiledLine, layout: Layout, rules: Regularity, request: Request, no_jumps: Recurrence, points: _Points,
    out: Array,
) -> None:  # fmt: skip
    """Solve ever finer grids until the error meets the target, and only then write the row's results."""
    values, resolutions, leeways = [0.0][:0], [0.0][:0], [0.0][:0]
    greeks, truncation, level = np.empty((32, 4)), math.inf, 0
    keeps_surface = len(points.times) > 0
    solved = solve_grid(line, layout, level, False, keeps_surface, no_jumps)
    last_grids = solved.grid, solved.grid, solved.grid
    while True:
        start = solved.start
        if math.isnan(solved.value) or not start.usable:
            return
        if request.cells:
            copy_row(start.numbers, out)
            out[_VALUES] = solved.value
            return
        unresolved = solved.free_boundary + solved.upwinding
        values.append(solved.value)
        resolutions.append(float(1 << level))
        leeways.append(leeway(unresolved, solved.rounding))
        copy_row(start.numbers, greeks[level])
        target = request.tol if request.tol else request.relative_error * max(abs(solved.value), request.least_scale)
        if needs_truncation(len(values), truncation, target):
            truncation = _truncation(line, layout, level, solved.value, no_jumps)
            if len(values) >= LEVELS_NEEDED and needs_truncation(len(values), truncation, target):
                return

        if len(values) >= rules.levels_needed:
            limit = limit_after_doubling(values, resolutions, solved.rounding, rules.smooth)
            discretisation = limit.error if limit.error < math.inf else explained_changes(values, leeways)
            error = rules.caution * discretisation + truncation + solved.rounding + unresolved
            if limit.gain > FIRST_ORDER_GAIN:
                error += upwinding_overshoot(layout.survey, solved.grid.mesh.nodes) * abs(limit.value - solved.value)
            if error <= target:
                if not _tabulate(last_grids, min(limit.gain, 1 / 3), points):
                    return
                out[_VALUES], out[_ERRORS] = limit.value, error
                _set_greeks(
                    line, layout, solved, level, greeks, start.unseen, limit.gain, rules.caution, truncation, out
                )
                return
        level += 1
        if _work(layout, level) > LASTING_WORK:
            return
        solved = solve_grid(line, layout, level, False, keeps_surface, no_jumps)
        last_grids = solved.grid, last_grids[0], last_grids[1]


@helper
def _solve_row(
    line: CompiledLine, quiet: tuple[bool, bool], request: Request, no_jumps: Recurrence, points: _Points, out: Array
) -> None:
    """Lay out the coarsest grid as `LineHierarchy` does, and refine it."""
    survey = survey_line(line, request.width, True, NO_DISPLACEMENT, NO_DISPLACEMENT)
    if not is_sound(survey, line.maturity):
        return
    kinks, are_all = find_kinks(line, survey)
    if not are_all:
        return
    foci, has_narrow_features = gather_nodes(line, survey, kinks)
    traits, spread = line.structure.traits, period_spread(line.dates, line.maturity)
    pieces = cut_into_pieces(line.maturity, line.dates, line.breaks)
    lengths = piece_lengths(pieces, True)
    steps = (
        request.steps if request.steps else steps_for(lengths, line.maturity, BASE_STEPS, least_steps(traits, spread))
    )
    cells = BASE_CELLS + len(kinks)
    granted_work = float(((cells << LEVELS_NEEDED) + 1) * (steps << LEVELS_NEEDED))
    cells = request.cells if request.cells else int(cells * affordable_factor(wanted_factor(spread), granted_work, 1))
    any_counts = CellCounts(True, np.empty(0, dtype=np.int64))
    base = base_mesh(survey.extent, kinks, foci, cells, 1, any_counts)
    if not len(base.knots) or steps < len(pieces):
        return
    rules = regularity(traits, survey, len(kinks), has_narrow_features, spread)
    closed = survey.extent.wide_bounded
    pinched = quiet[0] and closed[0], quiet[1] and closed[1]
    stepping = Stepping(0.5, DAMPING, rules.stiff, short_period(spread, line.maturity))
    layout = Layout(survey, base, pinched, pieces, apportion(lengths, steps, 1), stepping)
    if _work(layout, 0) <= LASTING_WORK:
        _refine(line, layout, rules, request, no_jumps, points, out)
    out[_VARIANCE] = value_at(formula(line, COEFFICIENTS), VARIANCE, 0.0, line.start)


@kernel
def _solve_rows(
    first: CompiledLine, numbers: Array, starts: Array, maturities: Array, dates: Array, quiet: tuple[bool, bool],
    request: Request, no_jumps: Recurrence, points: _Points, out: Array,
) -> None:  # fmt: skip
    """Solve each row: the problem `first` with that row's numbers and times. One that is left keeps its NaN."""
    first, numbers, dates, no_jumps = borrowed((first, numbers, dates, no_jumps))
    for row in range(len(out)):
        breaks = first.breaks[: count_below(first.breaks, (1 - BREAK_MARGIN) * maturities[row])]
        formulas = FormulaTable(first.formulas.entries, numbers[row])
        line = CompiledLine(first.structure, formulas, starts[row], maturities[row], dates[row], breaks)
        _solve_row(line, quiet, request, no_jumps, points, out[row])


class _Prepared(NamedTuple):
    """A group's PDE, and for each end of the state's range whether the noise vanishes there."""

    pde: LinePde
    quiet: tuple[bool, bool]


def _prepared(equation: Equation) -> _Prepared:
    pde = LinePde(equation)
    lower, upper = (math.isfinite(end) and pde.domain.is_quiet(0, end) for end in pde.compiled.structure.traits.bounds)
    return _Prepared(pde, (lower, upper))


def _numbers(rows: Rows[_Prepared]) -> Array:
    """For each row, the numbers of the `FormulaTable`."""
    pde = rows.built.pde
    table = pde.compiled.formulas
    numbers = np.tile(table.numbers, (len(rows.positions), 1))
    for compiled, (_, _, offset) in zip(pde.formulas, table.entries, strict=True):
        for place, column in compiled.columns.items() if compiled else ():
            numbers[:, offset + place] = rows.values_of(column)
    return numbers


def _inputs(rows: Rows[_Prepared]) -> list[Array]:
    """The arguments of `_solve_rows` that have an entry for each row."""
    return [np.array(each, order="C") for each in (_numbers(rows), rows.starts, rows.maturities, rows.dates)]


def _groups(stated: Callable[..., Problem], columns: Mapping[str, Array]) -> Iterator[Rows[_Prepared]]:
    """The groups of rows that the kernel can take."""
    for rows in alike_rows(stated, columns, _prepared):
        pde = rows.built.pde
        if not pde.compiles_kinks or pde.readings:
            break
        # Only `solve` has the safeguards for a driver that grows faster than z.
        if pde.compiles_greeks and not pde.bends_in_slope:
            yield rows


def _is_plain(problem: Problem) -> bool:
    return has_plain_structure(problem) and not (problem.equation.readings or problem.equation.jumps)


def _solve_group(rows: Rows[_Prepared], request: Request) -> Array:
    """The results of the rows, with a value of NaN for each that `solve` must judge."""
    (pde, quiet), out = rows.built, np.full((len(rows.positions), _COLUMNS), math.nan)
    inputs = _inputs(rows)
    for first in range(0, len(out), _ROWS_A_CALL):
        checkpoint()
        numbers, starts, maturities, dates, part = (each[first : first + _ROWS_A_CALL] for each in (*inputs, out))
        _solve_rows(pde.compiled, numbers, starts, maturities, dates, quiet, request, NO_JUMPS, _NO_POINTS, part)
    values, errors = out[:, _VALUES:_ERRORS].T, out[:, _ERRORS:_VARIANCE].T
    # These bounds hold for every row, and so may be wider than its own.
    least, most = comparison_bounds(dataclasses.replace(rows.equation, maturity=rows.maturities.max()))
    allowed = np.nan_to_num(errors[0])
    sound = (least - allowed <= values[0]) & (values[0] <= most + allowed)
    lost, undecided = lost_in_rows(rows, values, errors, out[:, _VARIANCE])
    # A finer grid may yet bound a Greek whose error is infinite.
    sound &= ~(undecided | np.isinf(errors).any(axis=0))
    values[1:][lost] = errors[1:][lost] = math.nan
    values[0, ~sound] = math.nan
    return out


def solve_table(problem: Problem, columns: Mapping[str, Array], request: Request) -> RowResults | None:
    """Solve a problem for each row of some columns of its parameters; or None if no row of it can be solved here."""
    if not (columns and _is_plain(problem)):
        return None
    out = np.full((len(next(iter(columns.values()))), _COLUMNS), math.nan)
    for rows in _groups(problem.with_parameters, columns):
        out[rows.positions] = _solve_group(rows, request)
    values, errors = out[:, _VALUES:_ERRORS].T, out[:, _ERRORS:_VARIANCE].T
    return RowResults(~np.isnan(values[0]), *(each for pair in zip(values, errors, strict=True) for each in pair))


def tabulate_table(
    stated: Callable[..., Problem], columns: Mapping[str, Array], request: Request,
    points_of: Callable[[int], tuple[Array, Array]],
) -> Iterator[RowTable]:  # fmt: skip
    """Solve each row that can be solved here, and read u at its points."""
    if not _is_plain(stated(**{name: float(column[0]) for name, column in columns.items()})):
        return
    for rows in _groups(stated, columns):
        (pde, quiet), inputs = rows.built, _inputs(rows)
        for k, row in enumerate(rows.positions.tolist()):
            checkpoint()
            (times, states), out = map(np.ascontiguousarray, points_of(row)), np.full((1, _COLUMNS), math.nan)
            points = _Points(times, states, np.empty((2, *states.shape)))
            numbers, starts, maturities, dates = (each[k : k + 1] for each in inputs)
            _solve_rows(pde.compiled, numbers, starts, maturities, dates, quiet, request, NO_JUMPS, points, out)
            if math.isfinite(out[0, _VALUES]):
                yield RowTable(row, out[0, _VALUES], out[0, _ERRORS], points.found)
