"""From the masses on the last grids to the derivative in each number."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....errors import InputError, SolverError
from ....formulas.tree import Array
from ....problem.shifts import Shift
from ....solving.sensitivities import Derivative
from ...hierarchy import SolvedGrids
from ...line.hierarchy import LineHierarchy
from .directions import Direction, direction_of, has_adjoint, may_tie
from .errors import Slopes, errors_of
from .passes import Adjoint, Masses


def by_adjoint(shifts: Sequence[Shift], solved: SolvedGrids, judge: SolvedGrids | None) -> list[Derivative | None]:
    """The derivative of the value of `solved` in each number, or None where the adjoint does not apply.

    The errors come from the levels of `judge`, which may be the same solve; with None they are NaN.
    """
    hierarchy = solved.hierarchy
    if not (isinstance(hierarchy, LineHierarchy) and has_adjoint(hierarchy)):
        return [None] * len(shifts)
    # The quotes of a curve share one direction.
    groups: dict[str | Shift, list[Shift]] = {}
    for shift in shifts:
        groups.setdefault(shift.curve or shift, []).append(shift)
    served = {direction: group for group in groups.values() if (direction := direction_of(group[0], hierarchy))}
    found = _derivatives(Adjoint(hierarchy, list(served)), list(served.values()), solved, judge) if served else {}
    return list(map(found.get, shifts))


def _derivatives(
    adjoint: Adjoint, groups: list[list[Shift]], solved: SolvedGrids, judge: SolvedGrids | None
) -> dict[Shift, Derivative]:
    """The derivatives in the group of numbers of each direction. A failure is returned in them, and is not raised."""
    try:
        slopes = _slopes(adjoint, solved, with_kinks=judge is solved)
        judged = slopes if judge is None or judge is solved else _slopes(adjoint, judge, with_kinks=True)
    except (SolverError, InputError) as error:
        return {shift: Derivative.failed(error) for group in groups for shift in group}
    found: dict[Shift, Derivative] = {}
    for direction, group, own, of_judge in zip(adjoint.directions, groups, slopes, judged, strict=True):
        values, places = solved.extrapolated(list(own.values)), _places(direction, group)
        errors, scales = np.full_like(values, math.nan), np.ones_like(values)
        if judge:
            scales[places] = [shift.scale for shift in group]
            errors = errors_of(values, of_judge, scales, direction, judge)
        found |= zip(group, map(Derivative, values[places].tolist(), errors[places].tolist()), strict=True)
    return found


def _places(direction: Direction, group: list[Shift]) -> NDArray[np.intp]:
    """The place of each number among all those of its direction, with the rows of a surface one after another."""
    if not (direction.buckets and group[0].index):
        return np.zeros(len(group), dtype=int)
    return np.array([shift.index for shift in group]) @ [len(direction.states), 1][: len(group[0].index)]


def _slopes(adjoint: Adjoint, solved: SolvedGrids, with_kinks: bool) -> list[Slopes]:
    """The slopes of each direction on the last levels. Ties show on any grid, so the coarsest serves for the kinks."""
    levels, kinks = [], [np.zeros(1)] * len(adjoint.directions)
    for number in solved.numbers:
        grid = adjoint.grid(solved, number)
        levels.append(list(map(_summed, adjoint.directions, adjoint.masses(grid))))
        if with_kinks and number == solved.numbers[0] and may_tie(solved.hierarchy.pde):
            kinks = list(map(_gap, adjoint.directions, adjoint.masses(grid, 1.0), adjoint.masses(grid, -1.0)))
    return list(map(Slopes, map(np.array, zip(*levels, strict=True)), kinks))


def _summed(direction: Direction, found: Masses, absolute: bool = False) -> Array:
    """The derivative in each number of a direction. If `absolute`, its terms are added without their signs."""
    terms, buckets, columns = found.masses, direction.buckets, len(direction.states)
    if buckets is None:
        return (np.abs(terms) if absolute else terms).sum(axis=0)
    loadings = buckets.loadings(found.middles if buckets.stepwise else found.times)
    terms, places = loadings.slopes[:, :, None] * terms, loadings.quotes[:, :, None] * columns + np.arange(columns)
    sums = np.bincount(places.ravel(), (np.abs(terms) if absolute else terms).ravel(), len(buckets.times) * columns)
    return sums.astype(float, copy=False)


def _gap(direction: Direction, one: Masses, other: Masses) -> Array:
    """A bound on how much the derivatives depend on the way in which ties are decided, from the two extreme ways.

    The masses of different times may not cancel, since ties can be decided anew at each. Those of an amount do: it is
    paid once, whenever that is.
    """
    gap = one._replace(masses=one.masses - other.masses)
    return np.abs(_summed(direction, gap, absolute=direction.buckets is not None or not direction.is_paid))
