"""The hedge at the start of one binomial lattice, and what its refinement may not show of delta's error."""

from __future__ import annotations

import functools
import math

import numpy as np

from fdbsde.formulas import Array, evaluate
from fdbsde.problem import Equation, z_from_delta

from ..contracts.rollback import ContractRollback
from ..hierarchy import StartGreeks
from ..induction import BackwardInduction
from ..payoffs.dates import hedge_before
from ..solved import Neighbours, SolvedComponent
from ..walks.sde import SdeWalk
from .free_boundary import beside_boundary

# An error e in u that varies over a length l is taken to cause at most so many times e / l in delta. Empirical.
SLOPES_IN_A_LENGTH = 3.0
# A parabola to one side of the start needs so many nodes there.
_FURTHER = 2
# A share of a move that takes a state across a switch that it is on.
_HAIR = 1e-9


def hedge_at_start(
    solved: SolvedComponent, unresolved: float, rounding: float, undecided: float
) -> tuple[Array, StartGreeks]:
    """Z (d,) and delta at the start.

    `unresolved` and `rounding` bound errors of the value, and `undecided` that of the value just after t = 0.
    """
    equation, start, z = solved.equation, solved.start, solved.z
    gradient = functools.partial(solved.rollback.gradient, 0.0, start)
    moves = solved.noise * math.sqrt(solved.walk.times[1])
    jumps = np.zeros(len(z))
    if 0 in equation.schedule.dates:
        z = hedge_before(equation, 0.0, start, np.array([solved.continuation]), z[:, None])[:, 0]
        jumps = np.abs(gradient(_beside_decision(solved, moves, undecided) - z[:, None])).max(axis=1)
    delta = gradient(z[:, None])[:, 0]
    if not (np.isfinite(delta).all() and moves.all()):
        return z, StartGreeks(delta, np.full(len(z), math.inf), jumps)
    greeks = StartGreeks(delta, jumps + rounding / moves, jumps)
    if beside := beside_boundary(equation, solved.value, delta, solved.around, lambda: _further(solved)):
        greeks = beside._replace(jumps=beside.jumps + jumps)
        z = z_from_delta(equation, 0.0, start.T, beside.values[None])[0]
    return z, greeks._replace(unseen=greeks.unseen + SLOPES_IN_A_LENGTH * unresolved / _lengths(solved))


def _beside_decision(solved: SolvedComponent, moves: Array, undecided: float) -> Array:
    """Z (d, 2 d + 2) just before the date at time 0, in nearby cases in which its decisions may differ.

    The columns move the start slightly up each axis, then down each, and then the continuation value by -`undecided`
    and +`undecided`.
    """
    d = len(moves)
    hairs = np.diag(_HAIR * np.maximum(moves, np.abs(solved.start[:, 0])))
    x = solved.start + np.hstack([hairs, -hairs, np.zeros((d, 2))])
    y = solved.continuation + np.append(np.zeros(2 * d), [-undecided, undecided])
    return hedge_before(solved.equation, 0.0, x, y, np.repeat(solved.z[:, None], len(y), axis=1))


def _further(solved: SolvedComponent) -> Neighbours:
    """The live nodes of level 0 with the start's parity, in one dimension. A plain lattice is run again, wider."""
    rollback, walk, values = solved.rollback, solved.walk, solved.first_level
    if walk.d > 1:
        return solved.around
    if isinstance(walk, SdeWalk):
        nodes = np.arange(walk.centre % 2, len(values), 2)
    else:
        if not isinstance(rollback, ContractRollback):
            wider = BackwardInduction(solved.equation, rollback.scheme, walk.steps, _FURTHER)
            rollback, values = wider.own, wider.level(0).y
        nodes = np.arange(len(values))
    x = rollback.walk.states(0, nodes[None].astype(float))
    barrier = solved.equation.schedule.knock_out
    alive = evaluate(barrier.distance, t=0.0, x=x) > 0 if barrier else slice(None)
    return Neighbours(0.0, x[:, alive], values[nodes][alive])


def layer_lengths(equation: Equation, drift: Array, noise: Array) -> Array:
    """The lesser of the deviation up to the first date and the width noise^2 / (2 |drift|) of a boundary layer."""
    first_date = min((date for date in equation.schedule.dates if date > 0), default=equation.maturity)
    return noise * math.sqrt(first_date) / np.maximum(2 * np.abs(drift) * math.sqrt(first_date) / noise, 1)


def _lengths(solved: SolvedComponent) -> Array:
    """The shortest length over which an error in u may vary, for each coordinate.

    It is the lesser of `layer_lengths` and SLOPES_IN_A_LENGTH times the distance to a barrier.
    """
    rollback, lengths = solved.rollback, layer_lengths(solved.equation, solved.drift, solved.noise)
    if isinstance(rollback, ContractRollback) and rollback.barriers.condition:
        barriers = rollback.barriers.after[0, rollback.barriers.piece_of_start()]
        lengths = np.fmin(lengths, SLOPES_IN_A_LENGTH * np.abs(barriers - solved.start[0]).min())
    return lengths
