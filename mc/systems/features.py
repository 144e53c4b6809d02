"""The features on which a system's values are regressed, read off its formulas as for one equation."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import ZERO, Node, X, apply, component, evaluate, rebuild, substitute, tree
from fdbsde.problem import Equation, Schedule, Switch, System, specialised

from ..engine.sampling import FEATURE_PILOT, finite_or_zero
from ..engine.simulation import Simulation
from ..fits import features
from ..fits.bases import Features
from .models import Models, system_of

# In up to so many dimensions the basis spans all functions of the state.
MOST_SPANNED = 3
_MOST_RANKED, _SAMPLED_MODES, _PILOT_STEPS, _LATE = 6, 5, 10, 0.7
# An event can take a price to 0, so its logarithm is taken after adding this share of its start.
_PRICE_FLOOR = 0.1


class FeatureSet(NamedTuple):
    """The `compiled` features. The first `ranked` are in order of use, and those at `coordinates` span the state.

    A pilot has shown that the first `helpful` help. If the set is `closed`, there is one feature, and the solution
    depends on the state through it alone.
    """

    compiled: Features
    ranked: int
    helpful: int
    coordinates: tuple[int, ...]
    closed: bool


def spread_over(count: int) -> list[int]:
    """A few of so many places, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, _SAMPLED_MODES).round().astype(int)).tolist()


def merged(formulas: list[Node]) -> list[Node]:
    """The formulas with one node for all parts that are written alike, so that those compare as equal."""
    known: dict[Any, Node] = {}
    new: dict[Node, Node] = {}
    for node in tree.walk(formulas):
        args = tuple(new[arg] for arg in node.args)
        value = np.asarray(node.value).tobytes() if node.constant else node.value
        key = node.op, args, node.vector, id(value) if node.op in ("call", "table") else value
        new[node] = known.setdefault(key, rebuild(node, args))
    return [new[each] for each in formulas]


def formulas_of_system(system: System) -> Iterator[Node]:
    """All formulas that may read the state, in some of the modes and for some of the choices."""
    modes = system.modes.values[:, [system.modes.start, *spread_over(len(system.modes))]].T
    for action in (action for each in system.components for action in each.actions):
        condition, choices = action.condition, [list[float]()]
        own = [condition.update, *(each.value for each in action.followers), *filter(None, [condition.state])]
        if isinstance(condition, Switch):
            own += [*condition.routing, *itertools.chain(*condition.choice.ranges)]
            listed, ranged = condition.choice.listed.T, [1.0] * len(condition.choice.ranges)
            choices = [[*listed[k], *ranged] for k in spread_over(len(listed))]
        yield from itertools.starmap(specialised, itertools.product(own, modes, choices))
    yield from (each.driver for k in spread_over(len(system.regimes)) for each in system.regimes[k].drivers)
    yield from (system.rates[k].intensity for k in spread_over(len(system.rates)) if system.rates)


def parts_in_state(formulas: Iterable[Node]) -> list[Node]:
    """The largest scalar parts of the formulas that read x, and nothing else but t."""

    def is_part(node: Node) -> bool:
        return not node.vector and "x" in node.variables and node.variables <= {"t", "x"}

    return [node for node in tree.walk(formulas, stop=is_part) if is_part(node)]


def _ranking(alone: Equation, parts: list[Node]) -> tuple[features.Ranking, bool]:
    """The features of one equation that pays the sum of the `parts`, the best first; and whether that is all of use."""
    late = tree.number(_LATE * alone.maturity)
    parts = list(dict.fromkeys(merged([substitute(each, {"t": late}) for each in parts]))) or [tree.reduce("sum", X)]
    paying = alone.with_own(terminal=tree.fold("add", parts), driver=ZERO, schedule=Schedule([], alone.maturity))
    simulation = paying.derived(Simulation)
    times = simulation.equal_times(_PILOT_STEPS * -(-simulation.stable_steps // _PILOT_STEPS))
    sample, middle = list(simulation.pilot_states(simulation.forward(times), FEATURE_PILOT)), int(_LATE * len(times))
    outcome = np.zeros(sample[-1].shape[1])
    for paid in (finite_or_zero(evaluate(each, x=sample[-1]) + 0 * outcome) for each in parts):
        # Each part counts alike, and none may cancel another.
        outcome += np.copysign(1, outcome @ (paid - paid.mean())) * paid / (paid.std() or np.inf)
    pilot = features.Pilot(times[middle], np.nan_to_num(sample[middle]), np.nan_to_num(sample[-1]), outcome)
    return features.automatic(paying, pilot), features.is_closed(paying)


def feature_set(equation: Equation) -> FeatureSet:
    models, d = equation.derived(Models), equation.dimension
    alone = models.equations[0]
    coordinates = features.coordinates(alone)
    (ranked, helpful), closed = (coordinates, 1), True
    if d > 1:
        (ranked, helpful), closed = _ranking(alone, parts_in_state(formulas_of_system(system_of(equation))))
    both = merged([*coordinates, *ranked[:_MOST_RANKED]])
    coordinates, ranked = both[:d], both[d:]
    spanning = coordinates if d <= MOST_SPANNED and (d == 1 or not closed) else []
    found = list(dict.fromkeys([*ranked, *spanning]))
    places = tuple(map(found.index, spanning))
    if models.moves:
        floors = tree.number(_PRICE_FLOOR * alone.dynamics.start)
        floored = {each: apply("log", component(X + floors, k)) for k, each in enumerate(coordinates)}
        found = [floored[each] if each in floored and each.op == "log" else each for each in found]
    return FeatureSet(Features(found, [], alone), len(ranked), helpful, places, closed)
