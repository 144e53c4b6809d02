"""The sections through a system's best choices that its plots show."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..formulas.tree import Array
from ..output.plotting import Policy, PolicyMap
from ..problem.modes import NO_MODE, mode_variable
from ..problem.switches import Switch
from .sections import along_first, first_time, inside
from .surface import Surface
from .systems import SystemSurface

# The most variables that are drawn, and the most rows of one map. A method may solve again for each row.
_MOST_NAMES, _MOST_DATES, _MOST_LEVELS = 3, 40, 26
# The share of the gap between dates that the band of a date fills, and its least and most share of the time drawn.
_BAND, _THINNEST, _THICKEST = 0.6, 0.01, 0.06
# A price is drawn up to this multiple of its start. Its long upper tail would crowd the choices into a corner.
_HIGHEST_PRICE = 3


def policies(surface: Surface) -> list[Policy]:
    """The best choice of each variable in the surface's mode. Only the problem's own equation chooses."""
    if not isinstance(surface, SystemSurface) or surface.component != surface.system.main:
        return []
    conditions = (action.condition for action in surface.system.components[surface.component].actions)
    switches = [each for each in conditions if isinstance(each, Switch)]
    names = surface.system.choice_names[:_MOST_NAMES]
    found = (_policy(surface, name, [each for each in switches if name in each.choice.shown]) for name in names)
    return [each for each in found if each]


def _policy(surface: SystemSurface, name: str, switches: Sequence[Switch]) -> Policy | None:
    dynamics = surface.equation.dynamics
    states = along_first(surface, 201, _HIGHEST_PRICE * dynamics.start[0] if dynamics.logarithmic[0] else np.inf)
    start, maturity = first_time(surface), surface.equation.maturity
    dates = np.unique([date for each in switches if not each.continuous for date in each.dates if date >= start])
    is_continuous = any(each.continuous for each in switches)
    if is_continuous:
        height = (maturity - start) / _MOST_DATES
        times = start + height * (np.arange(_MOST_DATES) + 0.5)
    elif len(dates):
        times = dates[:: -(-len(dates) // _MOST_DATES)]
        gap = np.diff(times).min() if len(times) > 1 else maturity / 10
        height = gap * (_BAND if len(times) == len(dates) else 1)
        height = float(np.clip(height, _THINNEST * maturity, _THICKEST * maturity))
    else:
        return None
    mode = surface.system.modes.described(surface.mode)
    title = f"best choice of '{name}'" + f" with {mode}" * bool(mode)
    over_time = PolicyMap(title, "t", times, height, _chosen(surface, name, times, states))
    over_levels = _over_levels(surface, name, switches, float(times[len(times) // 2]), states)
    across = "x" if surface.equation.dimension == 1 else "x[0]"
    return Policy(name, across, states[:, 0], [over_time, *filter(None, [over_levels])], is_continuous)


def _chosen(surface: SystemSurface, name: str, times: Array, states: Array) -> Array:
    """The choice (m, n) at these times and states (n, d): NaN where there is none, and infinite where not solved."""
    solved, t, x = inside(surface, times, states)
    choice, chosen = surface.evaluate(t, x).choice, np.full(solved.shape, np.inf)
    assert choice is not None
    chosen[solved] = choice[name]
    return chosen


def _over_levels(
    surface: SystemSurface, name: str, switches: Sequence[Switch], time: float, states: Array
) -> PolicyMap | None:
    """The choice on one date by the value of one mode variable: of those that it changes, the one with most values."""
    modes = surface.system.modes

    def rank(k: int) -> tuple[bool, int]:
        count = len(np.unique(modes.values[k]))
        return count > 1 and any(each.modes[k] is not mode_variable(k) for each in switches), count

    if len(modes) == 1:
        return None
    k = max(range(len(modes.variables)), key=rank)
    variable, own = modes.variables[k].name, modes.named(surface.mode)
    named = [own | {variable: float(value)} for value in np.unique(modes.values[k])]
    named = [each for each in named if modes.numbers(np.array(modes.code_of(each))) != NO_MODE]
    places = np.unique(np.linspace(0, len(named) - 1, _MOST_LEVELS).round().astype(int))
    parts = {named[place][variable]: surface.part(None, named[place]) for place in places}
    parts = {level: part for level, part in parts.items() if part.is_solved(time)}
    if len(parts) < 2:
        return None
    chosen = np.concatenate([_chosen(part, name, np.array([time]), states) for part in parts.values()])
    others = ", ".join(f"{other} = {value:g}" for other, value in own.items() if other != variable)
    title = f"best choice of '{name}' at t = {time:.3g}" + f" with {others}" * bool(others)
    return PolicyMap(title, variable, np.array(list(parts)), None, chosen)
