"""Refuses a system of equations that has no meaning, with a message that names the key at fault."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..errors import InputError, UnsupportedError, shown
from ..formulas.scope import RESERVED
from ..formulas.tree import Array, Node, evaluate
from . import features
from .breaks import likely_points
from .cancel import require_ordered_payoffs
from .component import MAIN
from .conditions import Ceiling, Condition, Obstacle
from .modes import NO_MODE, entries_read, specialised
from .reachability import Rate, require_indices
from .resolution import Statement
from .swap import require_resets
from .switches import Switch, target_codes
from .system import System, stopping

# Formulas are sampled at so many times, and at so many states from low to high.
_TIMES, _STATES = 5, 9
# The payoffs of both parties are compared in at most about so many modes.
_MODES_COMPARED = 8


def require_distinct_names(problem: Statement) -> None:
    owners = dict.fromkeys(problem.parameters, "a parameter") | dict.fromkeys(problem.curves, "a curve")
    owners |= dict.fromkeys(problem.control.variables if problem.control else (), "a control")
    owners |= dict.fromkeys(RESERVED, "a variable")
    named = [(name, f"modes.{name}", "a mode") for name in problem.modes]
    named += [(MAIN, "the problem's own equation", "the problem's own equation")] * bool(problem.equations)
    named += [(name, f"equations.{name}", "an equation") for name in problem.equations]
    chosen = dict.fromkeys(name for event in problem.events for name in event.choose or ())
    for name, key, kind in (*named, *((name, f"events.choose.{name}", "a choice") for name in chosen)):
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"{key}: the name {shown(name)} cannot be used in a formula; use letters, digits and _")
        if name in owners:
            raise InputError(f"{key}: {name!r} names both {kind} and {owners[name]}; rename one")
        owners[name] = kind


def negative_intensity(rate: Rate, value: float, t: float, x: Array) -> InputError:
    place = f"t = {t:.6g}, x = {x[:6].round(6).tolist()}"
    return InputError(f"{rate.key} is {value:.6g} at {place}, but an intensity must be at least 0; use max(..., 0)")


def gaining_cycle(keys: str, place: str) -> InputError:
    return InputError(
        f"a circle of choices in {keys} gains at {place}, so the value is infinite; make a round trip cost 0 or more"
    )


def require_sound_system(system: System, problem: Statement) -> None:
    """Checks that need the reachable modes. Formulas in t and x are sampled, and solvers check them where they go."""
    modes = system.modes
    for component in system.components:
        system.actions(component.maturity)
        for action in (each for each in component.actions if not isinstance(each.condition, Switch)):
            of_followers = [("on_exercise or on_cancel of a follower", each.value) for each in action.followers]
            for name, formula in (*action.condition.named_formulas().items(), *of_followers):
                key = f"the {name}" + (f" of equations.{component.equation}" if component.equation != MAIN else "")
                require_indices(key, [formula], modes, np.arange(len(modes)), np.zeros((0, 1)))
    _require_ordered_payoffs(system)
    _require_known_leaders(system, problem)
    t, x = _sample_points(system)
    for rate in system.rates:
        values = evaluate(rate.intensity, t=t, x=x) + 0 * t
        for k in np.flatnonzero(~(values >= 0)):
            raise negative_intensity(rate, values[k], t[k], x[:, k])
    switches = [each.condition for each in system.continuous(0.0) if isinstance(each.condition, Switch)]
    for sign in (1, -1):
        _require_no_gaining_cycle(system, [each for each in switches if each.choice.sign == sign], t, x)


def require_swap_on_resets(system: System, name: str, resets: Array) -> None:
    """Refuse whatever reads the named swap, or ends it, inside one of its periods."""
    swap = system.outputs[name].component

    def reads(formulas: list[Node]) -> bool:
        return any(system.sources[k] == swap for k in system.read_by(formulas))

    for place, component in enumerate(system.components):
        throughout = min(component.maturity, resets[:2].mean())
        if reads([regime.drivers[place].driver for regime in system.regimes]):
            require_resets(name, resets, throughout, f"the driver of {component.equation}")
        for action in component.actions:
            condition = action.condition
            formulas = [condition.update, *(each.value for each in action.followers)]
            formulas += condition.routing if isinstance(condition, Switch) else ()
            is_ended = swap in dict(action.followers) or (place == swap and stopping(condition) is not None)
            if is_ended or reads(formulas):
                times = throughout if condition.continuous else condition.dates
                require_resets(name, resets, times, f"a term of {component.equation}")


def _sample_points(system: System) -> tuple[Array, Array]:
    """Times (n,) and likely states (d, n)."""
    (_, *_), (low, *_), (high, *_) = likely_points(system.regimes[0].dynamics, system.horizon)
    times = np.linspace(0, system.components[system.main].maturity, _TIMES)
    return np.repeat(times, _STATES), np.tile(np.linspace(low, high, _STATES, axis=1), _TIMES)


def _require_ordered_payoffs(system: System) -> None:
    for component in system.components:
        rights = [each.condition for each in component.actions if isinstance(each.condition, Obstacle | Ceiling)]
        payoffs: list[Node] = [each.payoff for each in rights]
        if len(rights) == 2 and not system.read_by(payoffs):
            groups = system.modes.groups(entries_read("modes", payoffs))
            for mode, *_ in groups[:: 1 + len(groups) // _MODES_COMPARED]:
                values = system.modes.values[:, mode]
                in_mode: list[Condition] = [each.with_formulas(partial(specialised, modes=values)) for each in rights]
                require_ordered_payoffs(in_mode, component.maturity, system.regime(mode).dynamics)


def _require_known_leaders(system: System, problem: Statement) -> None:
    """Whether a contract has knocked in depends on the path, so its decisions cannot act on another equation."""
    waits = {
        system.components[system.sources[k]].equation
        for k, each in enumerate(system.readings)
        if each.feature == features.KNOCK_IN
    }
    advice = "state the knock-in as a mode that an event sets"
    for name, stated in problem.equations.items():
        if stated.follows in waits:
            raise UnsupportedError(f"equations.{name}.follows names an equation that knocks in; {advice}")
        leader = problem if stated.follows == MAIN else problem.equations.get(stated.follows)
        if leader and not (leader.exercise or leader.cancel or getattr(leader, "follows", None)):
            raise InputError(
                f"equations.{name}.follows = {stated.follows!r}, which is never exercised or cancelled; drop follows"
            )
    if MAIN in waits and problem.equations and (problem.control or any(event.choose for event in problem.events)):
        raise UnsupportedError(f"a knock-in with a choice or a control cannot be combined with [equations]; {advice}")


def _require_no_gaining_cycle(system: System, switches: list[Switch], t: Array, x: Array) -> None:
    """Find the most that a chain of switches at one point can gain, by the method of Bellman and Ford."""
    modes, edges = system.modes, []
    switches = [
        each
        for each in switches
        if not (each.state or each.choice.ranges or system.read_by([each.pays, *each.routing]))
    ]
    for switch in switches:
        candidates = switch.candidates(modes)
        for point in range(len(t)):
            inputs = {"t": t[point], "x": x[:, [point]], "modes": candidates.modes, "choice": candidates.choice}
            source = candidates.source
            target = modes.numbers(target_codes(switch.routing, modes, **inputs)) + 0 * source
            gain = switch.choice.sign * evaluate(switch.pays, **inputs) + 0 * source
            kept = (target != NO_MODE) & np.isfinite(gain)
            edges.append((point * len(modes) + source[kept], point * len(modes) + target[kept], gain[kept]))
    if not edges:
        return
    source, target, gain = map(np.concatenate, zip(*edges, strict=True))
    best, rounding = np.zeros(len(t) * len(modes)), 1e-12 * np.abs(gain).max(initial=0) * len(modes)
    for _ in range(len(modes) + 1):
        before = best.copy()
        np.maximum.at(best, source, gain + before[target])
        if np.all(best - before <= rounding):
            return
    point, mode = divmod(int(np.argmax(best - before)), len(modes))
    place = ", ".join(
        filter(None, [f"t = {t[point]:.6g}, x = {x[:6, point].round(6).tolist()}", modes.described(mode)])
    )
    raise gaining_cycle(" and ".join(each.key for each in switches), place)
