"""The actions of a system, applied at any states to the values that all components and modes have there."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import SolverError
from fdbsde.formulas import Array, Node, evaluate, unroll
from fdbsde.problem import (
    NO_MODE,
    Action,
    Condition,
    Equation,
    Switch,
    Terminal,
    decide,
    gaining_cycle,
    no_choice,
    stopping,
)

from ..kernel.formulas import StepFormulas
from .scalar_equations import formulas_of, place_in_system, system_of

# A switch at any time is made only if it gains more than this share of the value, which is rounding.
_ROUNDING = 1e-13


def reading_formulas(timeline: Equation) -> list[Node]:
    """Each reading, as an unrolled formula in t, x and its source's y and z."""
    in_z = timeline.derived(StepFormulas).in_z
    return [in_z(unroll(each.formula, timeline.dimension)) for each in system_of(timeline).readings]


def _unroller(timeline: Equation) -> Callable[[Node], Node]:
    """Unrolls each formula once, so that it broadcasts over the modes and the nodes."""
    return functools.cache(functools.partial(unroll, dimension=timeline.dimension))


def _stop_tests(timeline: Equation) -> dict[Condition, Node]:
    """For each right that others follow, the formula that is 1 where it is used."""
    followed = (action for each in system_of(timeline).components for action in each.actions if action.followers)
    return {action.condition: stop.test for action in followed if (stop := stopping(action.condition))}


class Actions:
    """Applies actions at the time t and the states x (d, n), to the values y and Z just after them.

    Attributes
    ----------
    y : the values, with the actions so far.
    """

    def __init__(self, timeline: Equation, t: float, x: Array, y: Array, z: Array | None) -> None:
        self._timeline, self._system = timeline, system_of(timeline)
        self._t, self._x, self.y = t, x, y.copy()
        # What the formulas read of other equations: it is moved by events, but never paid.
        self._read, self._z = y, z

    def on_date(self, actions: Sequence[Action]) -> Array:
        before = self.y.copy(), self._read, self._z
        for action in actions:
            self._apply(action)
        # A barrier may discard what is not finite, so only the result counts. A repeat then finds the cause.
        if len(faulty := np.flatnonzero(~np.isfinite(self.y).all(axis=(0, 1)))):
            self.y, self._read, self._z = before
            raise self._fault(actions, int(faulty[np.argmin(np.abs(faulty - self.y.shape[2] // 2))]))
        return self.y

    def _fault(self, actions: Sequence[Action], node: int) -> SolverError:
        """The error that names the first action to leave a value that is not finite at a node."""
        for action in actions:
            self._apply(action)
            if len(faulty := np.argwhere(~np.isfinite(self.y[:, :, node]))):
                component, mode = map(int, faulty[0])
                break
        names = (
            list(action.condition.named_formulas()) if component == action.component else ["on_exercise or on_cancel"]
        )
        name = names[-1] if isinstance(action.condition, Switch) else f"the {names[-1]}"
        return SolverError(
            f"{place_in_system(self._system, component, mode)}{name} is not finite at {self._place(node)}; make it "
            "finite wherever the state can go, for instance with max(..., 0) inside a root"
        )

    def _place(self, node: int) -> str:
        return f"t = {self._t:.6g}, x = {self._x[:, node].round(6).tolist()}"

    def at_all_times(self, actions: Sequence[Action]) -> Array:
        """The values within the conditions that hold at all times. These read others that are within their own."""
        if any("readings" in each.variables for action in actions for each in formulas_of(action)):
            waiting = self.y.copy()
            self._read, self.y = self.on_date(actions), waiting
        return self.on_date(actions)

    def _apply(self, action: Action) -> None:
        condition, own = action.condition, action.component
        if isinstance(condition, Switch):
            (self._switch_at_any_time if condition.continuous else self._switch_on_date)(action, condition)
            return
        if action.followers:
            stops = self._evaluated(self._timeline.derived(_stop_tests)[condition], own) != 0
            for follower, value in action.followers:
                self.y[follower] = np.where(stops, self._evaluated(value, follower), self.y[follower])
        self.y[own] = self._evaluated(condition.update, own)
        if isinstance(condition, Terminal):
            self._read = self._read.copy()
            self._read[own] = self.y[own]

    def _readings(self, formulas: Sequence[Node], reader: int) -> dict[int, Array]:
        """The readings (modes, n) that some formulas of a component take."""
        system, found = self._system, {}
        for k in system.read_by(formulas):
            source, how = system.sources[k], system.reads_on_date(reader, k, self._t)
            found[k] = np.zeros(self.y.shape[1:])
            if how != "nothing":
                y = (self.y if how == "current" else self._read)[source]
                z = None if self._z is None else self._z[:, source]
                found[k] += evaluate(self._timeline.derived(reading_formulas)[k], t=self._t, x=self._x, y=y, z=z)
        return found

    def _evaluated(self, formula: Node, component: int) -> Array:
        unrolled = self._timeline.derived(_unroller)(formula)
        modes, readings = self._system.modes.values[:, :, None], self._readings([formula], component)
        return evaluate(unrolled, t=self._t, x=self._x, y=self.y[component], modes=modes, readings=readings)

    def _decision(self, action: Action, switch: Switch) -> tuple[Array, NDArray[np.int64]]:
        """The value of the best choice and the mode to which it leads, both (modes, n)."""
        after = self.y[action.component]
        mode, node = np.divmod(np.arange(after.size), after.shape[1])
        readings = self._readings([switch.pays, *switch.routing], action.component)
        inputs: dict[str, Any] = {"t": self._t, "x": self._x[:, node]}
        inputs["readings"] = {k: each.ravel() for k, each in readings.items()}
        with np.errstate(invalid="ignore"):
            found = decide(
                switch, self._system.modes, mode, lambda among, target, _: after[target, node[among]], **inputs
            )
        return found.value.reshape(after.shape), found.target.reshape(after.shape)

    def _switch_on_date(self, action: Action, switch: Switch) -> None:
        system, (value, target) = self._system, self._decision(action, switch)
        acts = (target != NO_MODE) & np.isfinite(value)
        for mode in np.flatnonzero(~acts.all(axis=1)).tolist():
            if not system.reachability.can_meet(switch, self._t, mode):
                continue
            if len(lacking := np.flatnonzero(target[mode] == NO_MODE)):
                state = self._x[:, lacking[len(lacking) // 2]]
                raise no_choice(switch, self._t, system.modes, mode, f"x = {state.round(6).tolist()}")
            acts[mode] = True  # So that the value that is not finite is reported.
        target = self._carry(action, acts, value, target)
        if action.moves_readings and system.readings:
            self._read = np.take_along_axis(self._read, target[None], axis=1)
            self._z = None if self._z is None else np.take_along_axis(self._z, target[None, None], axis=2)

    def _switch_at_any_time(self, action: Action, switch: Switch) -> None:
        """Switch while that gains. A chain of switches that visits no mode twice ends within so many rounds."""
        modes = self._system.modes
        for _ in range(len(modes) + 1):
            waiting, (value, target) = self.y[action.component], self._decision(action, switch)
            acts = ~(switch.choice.sign * (value - waiting) <= _ROUNDING * np.abs(waiting).max(axis=0))
            if not acts.any():
                return
            self._carry(action, acts, value, target)
            if not np.isfinite(waiting).all():
                return
        mode, node = np.argwhere(acts)[0]
        raise gaining_cycle(switch.key, ", ".join(filter(None, [self._place(node), modes.described(mode)])))

    def _carry(self, action: Action, acts: NDArray[np.bool_], value: Array, target: NDArray[np.int64]) -> Any:
        """Make a switch where it `acts`. Returns the mode (modes, n) in which each point then is."""
        target = np.where(acts, target, np.arange(len(acts))[:, None])
        self.y[action.component] = np.where(acts, value, self.y[action.component])
        for other in action.carried:
            self.y[other] = np.take_along_axis(self.y[other], target, axis=0)
        return target
