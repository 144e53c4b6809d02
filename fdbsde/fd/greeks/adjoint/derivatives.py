"""From the masses on the last grids to the derivative in each number, with its error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....errors import InputError, SolverError
from ....formulas.tree import Array
from ....problem.shifts import Shift
from ....solving.sensitivities import Derivative
from ...hierarchy import SolvedGrids
from ...line.hierarchy import LineHierarchy
from ..swings import swings
from .directions import Direction, direction_of, has_adjoint, may_tie
from .passes import Adjoint, Masses

# The second differences in a tangent magnify the rounding of u about as a bump by this share of the scale would.
_ROUNDING_STEP = 1e-3


class _Slopes(NamedTuple):
    """The derivatives in m numbers on each of the last levels (levels, m), and a bound (m,) on their kinks."""

    values: Array
    kinks: Array


def by_adjoint(shifts: Sequence[Shift], solved: SolvedGrids, judge: SolvedGrids | None) -> list[Derivative | None]:
    """The derivative of the value of `solved` in each number, or None where the adjoint does not apply.

    The errors come from the levels of `judge`, which may be the same solve; with None they are NaN.
    """
    hierarchy = solved.hierarchy
    found: list[Derivative | None] = [None] * len(shifts)
    if not has_adjoint(hierarchy):
        return found
    assert isinstance(hierarchy, LineHierarchy)
    groups: dict[str | int, list[int]] = {}
    for k, shift in enumerate(shifts):
        groups.setdefault(shift.curve or k, []).append(k)
    directions, places, entries, size = [], [], [], 0
    for group in groups.values():
        if direction := direction_of(shifts[group[0]], hierarchy):
            directions.append(direction)
            places += group
            entries.append(size + _entries(direction, [shifts[k].index for k in group]))
            size += _size(direction)
    if not directions:
        return found
    scales = np.ones(size)
    scales[np.concatenate(entries)] = [shifts[k].scale for k in places]
    try:
        rows = _derivatives(Adjoint(hierarchy, directions), scales, solved, judge)[:, np.concatenate(entries)]
        derivatives = list(map(Derivative, *rows.tolist()))
    except (SolverError, InputError) as error:
        derivatives = [Derivative.failed(error)] * len(places)
    for k, derivative in zip(places, derivatives, strict=True):
        found[k] = derivative
    return found


def _size(direction: Direction) -> int:
    """How many numbers a direction stands for."""
    return len(direction.buckets.times) * len(direction.states) if direction.buckets else 1


def _entries(direction: Direction, indices: list[tuple[int, ...]]) -> Array:
    """The places of some of those numbers among them all, from their indices in the curve's values."""
    if not (direction.buckets and indices[0]):
        return np.zeros(len(indices), dtype=int)
    return np.array(indices) @ [len(direction.states), 1][: len(indices[0])]


def _derivatives(adjoint: Adjoint, scales: Array, solved: SolvedGrids, judge: SolvedGrids | None) -> Array:
    """A row of derivatives and one of errors, by the rule of `SolvedLevels.sensitivity`."""
    slopes = _slopes(adjoint, solved, with_kinks=judge is solved)
    values = solved.extrapolated(list(slopes.values))
    if judge is None:
        return np.array([values, np.full_like(values, math.nan)])
    if judge is not solved:
        slopes = _slopes(adjoint, judge, with_kinks=True)
    distances = judge.distance(values, slopes.values, judge.found.levels[-1].rounding / (_ROUNDING_STEP * scales))
    unseen = swings(judge)
    swung = (unseen.unresolved * _shares(adjoint, slopes.values[-1]) + unseen.truncation) / scales
    return np.array([values, judge.hierarchy.caution * distances + slopes.kinks + swung])


def _slopes(adjoint: Adjoint, solved: SolvedGrids, with_kinks: bool) -> _Slopes:
    """A kink is the gap between the derivatives with all ties decided one way and the other, on the coarsest grid."""
    values, kinks = [], np.zeros(1)
    for number in solved.numbers:
        grid = adjoint.grid(solved, number)
        values.append(_summed(adjoint, adjoint.masses(grid)))
        if with_kinks and number == solved.numbers[0] and may_tie(grid.stepper.pde):
            up, down = (adjoint.masses(grid, lean) for lean in (1.0, -1.0))
            kinks = _summed(adjoint, up._replace(masses=up.masses - down.masses), bound=True)
    return _Slopes(np.array(values), kinks)


def _summed(adjoint: Adjoint, found: Masses, bound: bool = False) -> Array:
    """The derivative in each number of each direction, from the masses. 

    For a `bound` the masses of different times do not cancel, since ties may be decided anew at each. Those of an
    amount do: it is paid once, whenever that is.
    """
    sums = []
    for direction, (first, last) in zip(adjoint.directions, pairwise(adjoint.offsets), strict=True):
        terms, places = found.masses[:, first:last], np.zeros(len(found.masses), dtype=int)
        if buckets := direction.buckets:
            loadings = buckets.loadings(found.middles if buckets.stepwise else found.times)
            terms = loadings.slopes[:, :, None] * terms
            places = loadings.quotes[:, :, None] * (last - first) + np.arange(last - first)
        elif direction.is_paid:
            terms, places = terms.sum(axis=0), places[:1]
        sums.append(np.bincount(places.ravel(), (np.abs(terms) if bound else terms).ravel(), _size(direction)))
    return np.concatenate(sums)


def _shares(adjoint: Adjoint, values: Array) -> Array:
    """Each number's share of what is unresolved in its direction: in proportion to its derivative, or else all of it."""
    parts = np.split(np.abs(values), np.cumsum([_size(each) for each in adjoint.directions])[:-1])
    return np.concatenate([part / part.sum() if 0 < part.sum() < math.inf else np.ones_like(part) for part in parts])
