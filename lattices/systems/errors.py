"""Bounds on the errors of a system that successive lattices may share.

Each component has those of a scalar equation (`errors.unseen`), in the mode in which they are largest. To these come
the errors that arise between components or modes. `error_weights` then passes each on to the equations that read it.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from fdbsde.formulas import Array, Node, derivative, evaluate, unroll
from fdbsde.problem import Equation, GaussianDynamics, Role, likely_points

from ..binomial import require_monotone_beside_zero
from ..errors.tails import Tails
from ..errors.unseen import component_errors
from ..hierarchy import COEFFICIENTS, EXERCISE, EXTRAPOLATED, PAYOFF
from ..kernel.descent import LevelRecord
from ..kernel.rollback import Rollback
from ..payoffs.projection import kinks_at
from ..solved import NEIGHBOURS, SolvedComponent
from ..trees import windows_of
from ..walks.gaussian import GaussianWalk
from ..walks.kinks import KinkFinder
from .actions import reading_formulas
from .induction import SystemInduction, SystemLevel
from .intensities import mixed, rate_breaks
from .scalar_equations import (
    all_actions,
    choices_of,
    coefficients,
    in_case,
    is_shared_decision,
    may_jump,
    surveyed,
    system_of,
    telling_modes,
)

_SHARED_DECISIONS = "decisions between nodes"
# What depends on the time is measured on about so many pairs of levels.
_SAMPLED_PAIRS = 12
# A value may be wrong by this share of its second difference across a free boundary, as in `errors.exercise`.
_SHARE_OF_BEND = 0.25


def error_weights(timeline: Equation) -> Array:
    """Entry [i, j] is about how much an error of 1 in the value of component j changes that of component i.

    As in `Equation.error_weights`, a driver adds an error up at its slope in the reading. A payoff passes it on at its
    slope, and at least whole, since it may jump.
    """
    system, d, horizon = system_of(timeline), timeline.dimension, timeline.maturity
    x, y, hedge = (np.array(each).T for each in zip(*likely_points(timeline.dynamics, horizon), strict=True))
    z = np.tile(hedge, (d, 1))
    probes = {"t": horizon * np.array([0.5, 0.1, 0.9]), "x": x, "y": y, "z": z, "grad": z}
    direct = np.zeros((len(system.components),) * 2)

    def add(reader: int, formula: Node, duration: float, least: float) -> None:
        for k in system.read_by([formula]):
            slope = derivative(unroll(formula, d), ("readings", k))
            sizes = [evaluate(slope, **probes, readings=value) + 0 * y for value in (-1e3, -1.0, 1.0, 1e3)]
            # A large reading only selects the other side of a kink, and a slope that grows with it does not count.
            size = np.nan_to_num(np.abs(sizes), posinf=0.0)
            steepest = max(size[1:3].max(), min(size.max(), 1.0) if least else 0.0, least)
            of_hedge = "z" in timeline.derived(reading_formulas)[k].variables
            weight = steepest * duration / (np.sqrt(horizon) if of_hedge else 1.0)
            direct[reader, system.sources[k]] = max(direct[reader, system.sources[k]], weight)

    for regime in system.regimes:
        for reader, driven in enumerate(regime.drivers):
            add(reader, driven.driver, system.components[reader].maturity, least=0.0)
    for action in all_actions(system):
        for reader, formula in ((action.component, action.condition.update), *action.followers):
            for mode in telling_modes(system, [formula]) if "readings" in formula.variables else ():
                for choice in choices_of(action.condition):
                    repeats = len(action.condition.dates) if action.condition.role is Role.EVENT else 1
                    add(reader, in_case(formula, system.modes.values[:, mode], choice), repeats, least=1.0)
        for other in (*action.carried, *(each.component for each in action.followers)):
            direct[other, action.component] = max(direct[other, action.component], is_shared_decision(action))
    weights = np.eye(len(direct))
    for _ in range(len(direct) - 1):
        weights = np.maximum(weights, (direct[:, :, None] * weights).max(axis=1))
    np.fill_diagonal(weights, 1.0)
    return weights


def beyond_nodes(timeline: Equation) -> Array:
    """For each component, a bound on what its own payoffs are worth beyond the nodes of any lattice."""
    if not isinstance(timeline.dynamics, GaussianDynamics):
        return np.zeros(len(system_of(timeline).components))
    return np.array([max(each.derived(Tails).beyond_nodes for each in cases) for cases in timeline.derived(surveyed)])


def passed_on(timeline: Equation, errors: Array) -> Array:
    """The error of each component, from those that arise in each. An infinite one reaches only those that read it."""
    weights = timeline.derived(error_weights)
    return np.sum(weights * np.where(weights > 0, errors, 0.0), axis=1)


class UnseenErrors:
    """Gathers the errors of each component, by name, from the levels of one lattice as they pass."""

    def __init__(self, induction: SystemInduction) -> None:
        self._induction, system, walk = induction, induction.system, induction.walk
        self._parts = defaultdict[str, Array](lambda: np.zeros(len(system.components)))
        later = np.linspace(1, walk.steps - 1, _SAMPLED_PAIRS + 2)[1:-1].round().astype(int)
        self._sampled = {*later.tolist(), *(later - 1).tolist()} - {0} if walk.steps > 2 else set[int]()
        self._coefficients_jump = may_jump(coefficients(system))
        self._missed_by_drivers = np.zeros((len(system.components), len(system.modes)))
        shared = [each for each in all_actions(system) if each.condition.continuous and is_shared_decision(each)]
        self._decided_for = sorted({k for each in shared for k in (*each.carried, *dict(each.followers))})
        self._windowed_steps: set[int] = set()
        if len(windows_of([rate.intensity for rate in system.rates], induction.timeline)):
            self._windowed_steps = set(np.searchsorted(walk.times, induction.timeline.derived(rate_breaks)) - 1)
        self._neighbours: SystemLevel | None = None

    def observe(self, found: SystemLevel) -> None:
        probabilities = self._induction.levels.probabilities
        if found.missed is not None:
            self._parts[PAYOFF] += (found.missed @ probabilities(found.level)).max(axis=1)
        if found.level in self._sampled and self._coefficients_jump:
            self._missed_by_drivers += self._drivers_between_nodes(found) @ probabilities(found.level)
        if found.level in self._sampled and self._decided_for:
            self._parts[_SHARED_DECISIONS][self._decided_for] += self._across_boundary(found) / len(self._sampled)
        if found.level in self._windowed_steps:
            self._parts[COEFFICIENTS] += (self._window_of_intensity(found) @ probabilities(found.level)).max(axis=1)
        if found.level == min(NEIGHBOURS, self._induction.walk.steps - 1):
            self._neighbours = found

    def _drivers_between_nodes(self, found: SystemLevel) -> Array:
        """What the drivers and the switches at random add in a unit of time, beyond what their nodes show."""
        induction, level = self._induction, found.level

        def rates_of_change(x: Array, y: Array, z: Array | None) -> Array:
            f = induction.drivers.values(level, x, y, z)
            return f + mixed(induction.intensities.generator(level, x), y) if induction.intensities else f

        finder = induction.timeline.derived(KinkFinder)
        kinks = np.concatenate([[], *map(finder.of, coefficients(induction.system))])
        with np.errstate(all="ignore"):
            projected, _ = induction.projected(found, rates_of_change, kinks, positive=False)
            return np.nan_to_num(projected - rates_of_change(found.x, found.after, found.z), posinf=0.0, neginf=0.0)

    def _across_boundary(self, found: SystemLevel) -> Array:
        """What a free boundary that is misplaced by a move costs the components for which another decides.

        The owner of the decision is indifferent there, but their values have a kink. The bound is a share of the
        kink's second difference, times the relative density, which is about the chance of meeting the boundary.
        """
        levels, walk = self._induction.levels, self._induction.walk
        cube, probabilities = levels.shape(found.level), levels.probabilities(found.level)
        values = found.after[self._decided_for].reshape(len(self._decided_for), -1, *cube)
        acts = np.any(found.after != found.waiting, axis=0).reshape(-1, *cube)
        density, largest, step = (probabilities / probabilities.max()).reshape(cube), np.zeros(len(values)), walk.stride
        for later_axes in range(walk.d):
            parts = slice(-2 * step), slice(step, -step), slice(2 * step, None)
            below, here, above = ((..., part, *[slice(None)] * later_axes) for part in parts)
            bends = np.abs(values[below] - 2 * values[here] + values[above]) * density[here]
            at_boundary = np.where(acts[below] != acts[above], bends, 0.0).reshape(len(values), -1)
            largest = np.maximum(largest, at_boundary.max(axis=1, initial=0.0))
        return _SHARE_OF_BEND * largest

    def _window_of_intensity(self, found: SystemLevel) -> Array:
        """The second-order term that the implicit step leaves out, which stays if a whole window lies within it."""
        assert self._induction.intensities is not None
        transitions = self._induction.intensities.transitions(found.level, found.x)
        return np.abs(mixed(transitions, found.waiting) - found.waiting) * -np.log(np.einsum("nii->in", transitions))

    def parts(self, start: SystemLevel, chooses_steps: bool) -> dict[str, Array]:
        """The errors of each component by name, with those of the components that it reads."""
        induction, parts = self._induction, self._parts
        timeline = induction.timeline
        missed = np.abs(self._missed_by_drivers).max(axis=1) * timeline.maturity / max(len(self._sampled), 1)
        parts[COEFFICIENTS] += EXTRAPOLATED * missed
        parts[EXERCISE] += _SHARE_OF_BEND * bends_at_start(induction, start).max(axis=0)
        for component, cases in enumerate(timeline.derived(surveyed)):
            largest = defaultdict[str, float](float)
            for equation in cases:
                solved, sums = self._as_scalar(equation, component, start), defaultdict[str, float](float)
                if chooses_steps and not solved.z.any():
                    require_monotone_beside_zero(solved)
                for name, size in component_errors(solved):
                    sums[name] += size
                    largest[name] = max(largest[name], sums[name])
            for name, size in largest.items():
                parts[name][component] += size
        return {name: passed_on(timeline, sizes) for name, sizes in parts.items()}

    def _as_scalar(self, equation: Equation, component: int, start: SystemLevel) -> SolvedComponent:
        """A component's equation `alone` in some mode, with the values that it has in the starting mode."""
        walk, mode = self._induction.walk, self._induction.system.modes.start
        # It has no stopping points between nodes, and every date is projected.
        rollback = Rollback(equation, self._induction.scheme._replace(smooth=False), walk, [])
        if walk.d == 1 and self._induction.scheme.smooth:
            times = {level: walk.times[level] for level in self._induction.dates if level}
            rollback.narrow = {level: kinks for level, t in times.items() if len(kinks := kinks_at(equation, t))}
        records = {}
        for found in (start, self._neighbours) if isinstance(walk, GaussianWalk) else (start,):
            assert found is not None
            z = np.zeros_like(found.x) if found.z is None else found.z[:, component, mode]
            records[found.level] = LevelRecord(found.before[component, mode], found.after[component, mode], z, z)
        return SolvedComponent(rollback, records)


def bends_at_start(induction: SystemInduction, start: SystemLevel) -> Array:
    """The second differences (d, components) at the start, along the axes on which a free boundary is within two moves.

    Such a boundary is misplaced by about a move, and may be on the wrong side of the start on many lattices.
    """
    mode, centre, beside = induction.system.modes.start, induction.levels.start, induction.levels.beside_start()
    # A date at t = 0 may lead to any mode.
    modes = slice(None) if 0 in induction.dates else [mode]
    values, acts = start.after[:, modes], (start.after != start.waiting)[:, modes]
    is_near = np.any(acts[:, :, beside] != acts[:, :, centre, None, None], axis=2)
    bends = np.abs(values[:, :, beside].sum(axis=2) - 2 * values[:, :, centre, None])
    return np.where(is_near, bends, 0.0).max(axis=1).T
