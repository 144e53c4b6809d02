"""Checks of a control that need to know where the state can go: an empty range, and a push on a bound."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..formulas.calculus import gradient
from ..formulas.optimum import controls_in
from ..formulas.proofs import leaves_range, value_range
from ..formulas.tree import Array, Node, component, evaluate
from .breaks import likely_points
from .control import Controls, Ranges
from .domain import Domain
from .equation import Equation
from .misreadings import warn_of_input

# A range is checked along so many paths of so many steps, whose noise is this many times the model's.
_PATHS, _STEPS, _MORE_NOISE = 384, 256, 1.5
# A drift on a bound is sampled at so many times and values of each control, and at all corners of so few controls.
_TIMES, _VALUES, _MOST_FOR_CORNERS = 65, 9, 8
_ROUNDING = 1e-12
# The advised range closes within 1 / this of the state's range. With a sharp limit, grids converge only like sqrt(h).
_STEEPNESS = 100


def with_checked_control(equation: Equation) -> Equation:
    """The equation with a note, and a warning, for each coordinate that a control can push on a bound.

    Raises if the range of a control is empty where the state can go.
    """
    notes: dict[int, str] = {}
    for in_regime, modes in _regimes(equation):
        controls = in_regime.control
        if controls is None or not in_regime.maturity:
            continue
        _require_ranges(in_regime, controls, modes)
        for k, note in _pushed_bounds(in_regime, controls):
            notes.setdefault(k, note)
    for note in notes.values():
        warn_of_input(note, stacklevel=6)
    return dataclasses.replace(equation, notes=(*equation.notes, *notes.values())) if notes else equation


def _regimes(equation: Equation) -> Iterator[tuple[Equation, str]]:
    """The equation with the control of each regime, and the words for one of that regime's modes."""
    if (system := equation.system) is None or equation.control is None:
        yield equation, ""
        return
    for mode in np.unique(system.regime_of, return_index=True)[1].tolist():
        yield equation.with_own(control=system.regime(mode).drivers[system.main].control), system.modes.described(mode)


def _require_ranges(equation: Equation, controls: Controls, modes: str) -> None:
    if not controls.ranges.formulas:
        return
    domain, points = Domain(equation), None
    for k, (low, high) in controls.ranges.formulas.items():
        width, key = high - low, f"control.variables.{controls.ranges.names[k]}"
        if value_range(width, **domain.boxes)[0] >= 0:
            continue
        t, x = points = points or _visited(equation, controls, domain)
        lows, highs = (evaluate(end, t=t, x=x) + 0 * t for end in (low, high))
        empty = np.flatnonzero(lows - highs > _ROUNDING * (np.abs(lows) + np.abs(highs)))
        if len(empty):
            first = empty[0]
            place = f"at t = {t[first]:.6g}, x = {x[:6, first].round(6).tolist()}{', ' * bool(modes)}{modes}"
            raise InputError(
                f"{key} is [{lows[first]:.6g}, {highs[first]:.6g}] {place}, which is empty; keep its ends in order by "
                "min and max, or give the state's range as model.lower and model.upper"
            )
        if width.variables == {"t"} and leaves_range(width, equation.maturity, 0, math.inf):
            raise InputError(f"{key} is empty for a short time; keep its ends in order by min and max")


def _visited(equation: Equation, controls: Controls, domain: Domain) -> tuple[Array, Array]:
    """Times (n,) and states (d, n) on Euler's paths under fixed controls, and then on the bounds that the user gave."""
    dynamics, d, dt = controls.dynamics, equation.dimension, equation.maturity / _STEPS
    lower, upper, prices = domain.lower[:, None], domain.upper[:, None], np.array(dynamics.logarithmic)[:, None]
    random, trials = np.random.default_rng(0), _trial_controls(controls.ranges)
    held = trials[:, random.integers(trials.shape[1], size=_PATHS)]
    noises = [(i, j, each) for i, row in enumerate(dynamics.diffusion()) for j, each in enumerate(row)]
    noises = [(i, j, each) for i, j, each in noises if not each.is_literal(0)]
    path = [np.tile(dynamics.start[:, None], _PATHS)]
    with np.errstate(all="ignore"):
        for step in range(_STEPS):
            x, draws = path[-1], _MORE_NOISE * math.sqrt(dt) * random.standard_normal((d, _PATHS))
            here: dict[str, Any] = {"t": step * dt, "x": x, "control": held}
            move = dt * evaluate(dynamics.drift, **here) + np.zeros_like(x)
            for i, j, entry in noises:
                move[i] += evaluate(entry, **here) * draws[j]
            path.append(np.clip(np.where(prices, x * np.exp(move / x), x + move), lower, upper))
    times = np.linspace(0, equation.maturity, _STEPS + 1)
    on_bounds = [np.tile(_on_face(dynamics.start[:, None], k, bound), len(times)) for k, _, bound in _bounds(controls)]
    return np.concatenate([np.repeat(times, _PATHS), *[times] * len(on_bounds)]), np.hstack([*path, *on_bounds])


def _bounds(controls: Controls) -> list[tuple[int, int, float]]:
    """Each bound at which the state is reflected: its coordinate, the outward direction, and its place."""
    dynamics = controls.dynamics
    sides = ((-1, dynamics.lower), (1, dynamics.upper))
    found = [(k, outward, float(bound)) for outward, bounds in sides for k, bound in enumerate(bounds)]
    return [(k, outward, bound) for k, outward, bound in found if math.isfinite(bound) and not dynamics.logarithmic[k]]


def _on_face(x: Array, k: int, bound: float) -> Array:
    return np.where(np.arange(len(x))[:, None] == k, bound, x)


def _trial_controls(ranges: Ranges) -> Array:
    """Controls (m, n): all across their ranges together, each alone from both ends of the others, and the corners."""
    across, count = np.linspace(ranges.low, ranges.high, _VALUES, axis=1), len(ranges.names)
    alone = [
        np.where(np.arange(count)[:, None] == k, across, across[:, [end]]) for k in range(count) for end in (0, -1)
    ]
    corners = itertools.product(*across[:, [0, -1]]) if count <= _MOST_FOR_CORNERS else [ranges.low]
    return np.unique(np.hstack([across, *alone, np.array(list(corners)).T]), axis=1)


def _pushed_bounds(equation: Equation, controls: Controls) -> Iterator[tuple[int, str]]:
    """Each coordinate that a control can push outward on one of its bounds, with the note that says so."""
    if not (bounds := _bounds(controls)):
        return
    d, drift = equation.dimension, controls.dynamics.drift
    # A term b . grad u in the driver acts as a further drift b.
    drift = drift + gradient(controls.driver, d, "grad") if "grad" in controls.driver.variables else drift
    for k in sorted({k for k, _, _ in bounds}):
        own = component(drift, k)
        if not (used := sorted(controls_in([own]))):
            continue
        faces = [(outward, bound) for j, outward, bound in bounds if j == k]
        pushed = [(outward, bound) for outward, bound in faces if _pushes(equation, controls, outward * own, k, bound)]
        if pushed:
            yield k, _note(equation, k, [controls.ranges.names[j] for j in used], pushed)


def _pushes(equation: Equation, controls: Controls, outward_drift: Node, k: int, bound: float) -> bool:
    """Whether, somewhere on a bound, a control makes the drift outward and larger than another control does."""
    if value_range(outward_drift, **Domain(equation).face(k, bound))[1] <= 0:
        return False
    near, low, high = (state for state, *_ in likely_points(controls.plain, equation.maturity))
    states = _on_face(np.array([controls.plain.start, near, low, high]).T, k, bound)
    trials, times = _trial_controls(controls.ranges), np.linspace(0, equation.maturity, _TIMES)
    time, state, trial = np.indices(shape := (_TIMES, states.shape[1], trials.shape[1])).reshape(3, -1)
    x = states[:, state]
    unknowns: dict[str, Any] = {"y": 0.0, "z": 0 * x, "grad": 0 * x, "readings": 0.0}
    drifts = evaluate(outward_drift, t=times[time], x=x, control=trials[:, trial], **unknowns).reshape(shape)
    most, least = np.fmax.reduce(drifts, axis=2), np.fmin.reduce(drifts, axis=2)
    rounding = _ROUNDING * (1 + np.abs(np.nan_to_num(least, neginf=0.0)))
    return bool(np.any((most > rounding) & (most > least + rounding)))


def _note(equation: Equation, k: int, names: list[str], pushed: list[tuple[int, float]]) -> str:
    dynamics, x = equation.dynamics, "x" if equation.dimension == 1 else f"x[{k}]"
    width = dynamics.upper[k] - dynamics.lower[k]
    steepness = _STEEPNESS / (width if math.isfinite(width) else abs(dynamics.start[k] - pushed[0][1]) or 1.0)
    bounds, factors = [], []
    for outward, bound in pushed:
        above_lower = f"({x} {'-' if bound > 0 else '+'} {abs(bound):g})" if bound else x
        bounds.append(f"model.{'upper' if outward > 0 else 'lower'} = {bound:g}")
        factors.append(f"min(1, {steepness:.3g}*{f'({bound:g} - {x})' if outward > 0 else above_lower})")
    is_quiet = all(Domain(equation).is_quiet(k, bound) for _, bound in pushed)
    return (
        f"the control {' or '.join(names)} can push {x} against {' and '.join(bounds)}, where it is reflected at no "
        "cost, so that a store could sell when it is empty. If a bound is meant as a limit, multiply the end of the "
        f"control's range that pushes on it{'' if is_quiet else ', and the noise,'} by {' or '.join(factors)}; a "
        "steeper factor comes nearer to a sharp limit"
    )
