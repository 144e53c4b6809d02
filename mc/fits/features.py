"""The features that a regression works on: read off the problem's formulas, and ranked on a pilot sample."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import (
    Array,
    Node,
    X,
    apply,
    depends_on,
    evaluate,
    gradient,
    is_linear_in_state,
    substitute,
    switches,
    tree,
)
from fdbsde.problem import Equation, GaussianDynamics, HestonDynamics

from ..engine.sampling import finite_or_zero
from ..engine.simulation import Simulation
from .dependence import dependence, payoffs, reductions_in
from .subspace import is_readable, relevant_directions

# Beyond these, a feature adds more noise than it explains.
_MOST_OTHERS, _FEW_COORDINATES = 7, 6
# The F statistic from which a feature counts as helpful.
_SIGNIFICANT = 12
# A feature is redundant if those before it leave at most this share of its variance.
_REDUNDANT = 1e-3
# Candidates for the first feature tie if they leave at most this many times the least unexplained variance.
_NEAR_TIE = 1.03
# The most coordinates that are added as linear terms, since the work of a fit grows with their square.
_MOST_LINEAR = 24
# A feature that varies by less than this share of its size is a constant.
_ROUNDING = 1e-9


class Pilot(NamedTuple):
    """States (d, n) at a time late in the problem's life and at maturity, and what each path ends up paying."""

    t: float
    late: Array
    last: Array
    outcome: Array


class Ranking(NamedTuple):
    """Features, the most useful first. The pilot shows that the first `helpful` of them help."""

    features: list[Node]
    helpful: int


def ranked(vector: Node, count: int, sign: int = 1) -> list[Node]:
    """The largest entries of a vector, in order; or with sign -1 the smallest."""
    best, worst = ("largest", "smallest") if sign > 0 else ("smallest", "largest")
    # The filler ties with the last entry, and must not add to its gradient.
    found, filler = [tree.reduce(best, vector)], apply("fixed", tree.reduce(worst, vector))
    while len(found) < count:
        behind = apply("lt", vector, found[-1]) if sign > 0 else apply("lt", found[-1], vector)
        found.append(tree.reduce(best, apply("where", behind, vector, filler)))
    return found


def _values(node: Node, t: float, x: Array) -> Array:
    return evaluate(node, t=t, x=x) + np.zeros(x.shape[1])


def _soft_extreme(equation: Equation, vector: Node, sign: int, pilot: Pilot) -> Node:
    """A soft maximum or minimum s log(sum(exp(vector / s))), where |s| grows with how far the entries can still move.

    Where many entries could overtake the extreme one, it says more than that one alone. The greatest of d normals of
    deviation `spread` has the Gumbel scale spread / sqrt(2 log d). |s| is 1.25 times that, shrunk by sqrt(1 - t / T).
    """
    spread = float(np.mean(np.std(_values(vector, equation.maturity, pilot.last), axis=-1)))
    blur = 1.25 * spread / math.sqrt(2 * math.log(equation.dimension)) + 1e-300
    scale = tree.number(sign * blur) * apply("sqrt", 1.001 - tree.TIME / tree.number(equation.maturity))
    extreme = apply("fixed", ranked(vector, 1, sign)[0])  # It only keeps the exponentials in range, and cancels.
    return extreme + scale * apply("log", tree.reduce("sum", apply("exp", (vector - extreme) * (1 / scale))))


def _best_direction(equation: Equation, pilot: Pilot) -> Node:
    """The combination of the raw coordinates that explains most of the outcome, to first or else to second order.

    For whitened Gaussian states w, b = E[outcome w] explains the variance |b|^2, and an eigenvector of
    E[outcome w w^T] with eigenvalue c explains c^2 / 2. The larger wins.
    """
    raw = apply("log", X) if all(equation.dynamics.logarithmic) else X
    states = _values(raw, equation.maturity, pilot.last)
    centred = states - states.mean(axis=1, keepdims=True)
    outcome = pilot.outcome - pilot.outcome.mean()
    covariance = centred @ centred.T / len(outcome)
    sizes, axes = np.linalg.eigh(covariance)
    whiten = axes / np.sqrt(np.where(sizes > 1e-12 * sizes[-1], sizes, np.inf))
    white = whiten.T @ centred
    slope = white @ outcome / len(outcome)
    curvatures, directions = np.linalg.eigh((white * outcome) @ white.T / len(outcome))
    k = int(np.argmax(np.abs(curvatures)))
    best = slope if slope @ slope >= curvatures[k] ** 2 / 2 else directions[:, k]
    return tree.reduce("sum", tree.number(whiten @ best) * raw)


def linear_features(equation: Equation, pilot: Pilot) -> list[Node]:
    """Features that are linear in the raw state, whose conditional law is Gaussian."""
    raw = apply("log", X) if equation.dynamics.logarithmic[0] else X
    count = equation.dimension if 1 < equation.dimension <= _FEW_COORDINATES else 0
    return [_best_direction(equation, pilot), *(tree.component(raw, k) for k in range(count))]


def _candidates(equation: Equation, pilot: Pilot) -> list[Node]:
    """Possible features: the formulas' reductions over x, such as sums and maxima, and the arguments of their kinks.

    A maximum or minimum gives its soft version and up to three order statistics. Without any reduction, the best linear
    direction at maturity is added, unless the contract pays fixings: each of those has its own direction.
    """
    d, prices = equation.dimension, all(equation.dynamics.logarithmic)
    roots = [*payoffs(equation), equation.driver]
    reductions = reductions_in(roots)
    if any(node.op == "call" for node in tree.walk(roots)):
        # A Python function cannot be read, so the commonest reductions are tried.
        reductions += [tree.reduce("sum", X), tree.reduce("sum", X**2)]
        reductions += [tree.reduce("largest", X), tree.reduce("smallest", X)]
    candidates = []
    for node in reductions:
        if node.op in ("largest", "smallest"):
            vector, sign = node.args[0], 1 if node.op == "largest" else -1
            vector = apply("log", X) if vector is X and prices else vector
            candidates += [_soft_extreme(equation, vector, sign, pilot), *ranked(vector, min(d, 3), sign)]
        else:
            candidates.append(apply("log", node) if prices and node.args[0] is X else node)
    if not is_readable(equation):
        candidates = [*_hidden_ridges(equation), *candidates]
    candidates += [gap for gap in switches(roots, frozenset({"x", "t"})) if not gap.vector and "x" in gap.variables]
    return (
        [*candidates, _best_direction(equation, pilot)] if not (reductions or _pays_fixings(equation)) else candidates
    )


def _hidden_ridges(equation: Equation) -> list[Node]:
    """The few combinations of the raw coordinates through which alone a Python function reads them, if any."""
    directions = equation.derived(relevant_directions)
    if directions is None or directions.shape[1] > _FEW_COORDINATES:
        return []
    raw = apply("log", X) if equation.dynamics.logarithmic[0] else X
    return [tree.reduce("sum", tree.number(each) * raw) for each in directions.T]


def _pays_fixings(equation: Equation) -> bool:
    """Whether events both move the state and pay amounts that depend on it."""
    events = equation.derived(Simulation).events
    return bool(events and events.moves and any("x" in each.variables for each in events.payments.values()))


def _without_noise(equation: Equation, pilot: Pilot) -> list[Node]:
    """The raw coordinates that have no noise on the pilot, such as fixings."""

    def is_noise(entry: Node) -> bool:
        return bool(entry.value if entry.constant else _values(entry, pilot.t, pilot.late).any())

    rows = zip(equation.derived(coordinates), equation.dynamics.diffusion(), strict=True)
    return [node for node, row in rows if not any(map(is_noise, row))]


def _unexplained(target: Array, known: Sequence[Array]) -> float:
    """Var(residual) / Var(target), for a regression on a linear spline of `known[0]` and linearly on the others."""
    knots = np.quantile(known[0], np.linspace(0, 1, 26)[1:-1])
    design = np.column_stack([np.ones_like(target), *known, *(np.maximum(known[0] - knot, 0) for knot in knots)])
    design /= np.abs(design).max(axis=0) + 1e-300
    weights = np.linalg.lstsq(design.T @ design, design.T @ target, rcond=1e-13)[0]
    return float(np.var(target - design @ weights) / (np.var(target) + 1e-300))


def coordinates(equation: Equation) -> list[Node]:
    """The formulas of the raw coordinates: log x for a price, and x otherwise."""
    each = [tree.component(X, k) for k in range(equation.dimension)]
    return [
        apply("log", entry) if price else entry
        for entry, price in zip(each, equation.dynamics.logarithmic, strict=True)
    ]


def _useful_coordinates(equation: Equation, pilot: Pilot) -> list[Node]:
    """All the raw coordinates if they are few and order statistics cannot replace them.

    Otherwise those that reach the value by their index, and any few reductions through which the others move them.
    """
    each, reaching = equation.derived(coordinates), equation.derived(dependence)
    has_extremes = any(node.op in ("largest", "smallest") for node in equation.terminal.walk())
    if equation.dimension <= _FEW_COORDINATES and not (has_extremes and _exchangeable(pilot)):
        return each
    reductions = reaching.reductions if len(reaching.reductions) <= _FEW_COORDINATES else []
    return [*(each[k] for k in reaching.named), *reductions]


def _forward_selection(values: dict[Node, Array], outcome: Array, never_first: list[Node]) -> Ranking:
    """Rank features by their `values`: the best alone, those that then pass an F test, and the rest not redundant."""
    firsts = [node for node in values if node not in never_first] or list(values)
    misses = {node: _unexplained(outcome, [values[node]]) for node in firsts}
    # Among near ties the first wins, which is the innermost in the formulas, and so the smoothest.
    chosen = [next(node for node in firsts if misses[node] <= _NEAR_TIE * min(misses.values()) + 1e-12)]

    def is_new(node: Node) -> bool:
        known = [values[each] for each in chosen]
        return len(chosen) <= _MOST_OTHERS and _unexplained(values[node], known) > _REDUNDANT

    def f_statistic(node: Node) -> float:
        known = [values[each] for each in chosen]
        share_left = _unexplained(outcome, [*known, values[node]]) / (_unexplained(outcome, known) + 1e-300)
        return (1 - share_left) * len(outcome)

    for node in values:
        if is_new(node) and f_statistic(node) > _SIGNIFICANT:
            chosen.append(node)
    helpful = len(chosen)
    for node in values:
        if is_new(node):
            chosen.append(node)
    return Ranking(chosen, helpful)


def automatic(equation: Equation, pilot: Pilot) -> Ranking:
    """Find a problem's features, and rank them by how much of the pilot's outcome they explain."""
    own = coordinates(equation)
    if equation.dimension == 1:
        return Ranking(own, helpful=1)
    if isinstance(equation.dynamics, HestonDynamics):
        # The price itself has tails so heavy that splines of it would have nearly all paths in one cell.
        own.sort(key=lambda node: _unexplained(pilot.outcome, [_values(node, pilot.t, pilot.late)]))
        return Ranking(own, helpful=2)
    candidates = _candidates(equation, pilot)
    if is_closed(equation):
        return Ranking(candidates[:1], helpful=1)
    candidates += _useful_coordinates(equation, pilot)
    values = {node: _values(node, pilot.t, pilot.late) for node in candidates}
    usable = {node: each for node, each in values.items() if np.isfinite(each).all() and np.ptp(each) > 0}
    # A fixing matters for one period only, and splines of it would leave the hedge to the other features.
    fixings = _without_noise(equation, pilot) if _pays_fixings(equation) else []
    return _forward_selection(usable, pilot.outcome, never_first=fixings) if usable else Ranking(own[:1], helpful=1)


def completed(equation: Equation, pilot: Pilot, main: list[Node], states: Array) -> tuple[list[Node], list[Node]]:
    """Add the coordinates that reach the value and that the `main` features leave out. Returns the new main features,
    and those for which they have no room, to enter linearly.

    The pilot cannot judge this, since at its one time a coordinate may be constant, or a copy of another. So each
    coordinate of the `states` (d, n), which are from all times, is shuffled by itself.
    """
    each, reaching, events = coordinates(equation), equation.derived(dependence), equation.derived(Simulation).events
    if equation.dimension == 1 or is_closed(equation):
        return main, []
    # A reduction stands for its coordinates only if they move alike.
    is_plain = isinstance(equation.dynamics, GaussianDynamics) and not (events and events.moves)
    needs_all = reaching.on_all and not is_plain and not _exchangeable(pilot)
    wanted = each if needs_all else [each[k] for k in reaching.named]
    shuffled = np.random.default_rng(0).permuted(states, axis=1)[:, : len(pilot.outcome)]
    known, missing = [finite_or_zero(_values(node, pilot.t, shuffled)) for node in main], []
    for node in wanted:
        values = finite_or_zero(_values(node, pilot.t, shuffled))
        # If one combination of n independent coordinates is left out, the shares that are unexplained add up to 1.
        if np.ptp(values) > 0 and _unexplained((values - values.mean()) / values.std(), known) > 0.5 / len(wanted):
            missing.append(node)
            known.append(values)
        if len(missing) > _MOST_OTHERS + _MOST_LINEAR:
            break
    room = 1 + _MOST_OTHERS - len(main)
    return [*main, *missing[:room]], missing[room:] if len(missing) <= room + _MOST_LINEAR else []


def local_moments(equation: Equation, known: list[Node], pilot: Pilot) -> list[Node]:
    """The parts of the first feature's local drift and variance that the `known` features do not explain.

    Its later law depends on the rest of the state mostly through these, as a basket's does on which assets lead it.
    The raw state's covariance is taken as one common factor plus a diagonal, so that their cost is linear in d.
    """
    prices = tree.number(np.array(equation.dynamics.logarithmic, dtype=float))
    slope = gradient(known[0], equation.dimension) * (prices * X + (1 - prices))
    simulation = equation.derived(Simulation)
    moves = np.nan_to_num(simulation.raw(pilot.last.T) - simulation.raw(equation.dynamics.start), neginf=0.0)
    drift, deviations = moves.mean(axis=0), moves.std(axis=0)
    scores = (moves - drift) / np.where(deviations > 0, deviations, np.inf)
    sizes, axes = np.linalg.eigh(scores.T @ scores / len(scores))
    common = deviations * axes[:, -1] * math.sqrt(max(sizes[-1] - sizes[:-1].mean(), 0.0))

    def total(weights: Array, vector: Node) -> Node:
        return tree.reduce("sum", tree.number(weights) * vector)

    own_variance = deviations**2 - common**2
    candidates = [total(own_variance, slope * slope), *(total(each, slope) for each in (common, own_variance, drift))]
    found, values = [], [_values(node, pilot.t, pilot.late) for node in known]
    for node in candidates:
        own = _values(node, pilot.t, pilot.late)
        varies = np.isfinite(own).all() and np.ptp(own) > _ROUNDING * np.abs(own).max()
        if varies and _unexplained(own, values) > _REDUNDANT:
            found.append(node)
            values.append(own)
    return found


def is_closed(equation: Equation) -> bool:
    """Whether the payoffs see x only through one sum that is linear in a Gaussian state, and the driver only through
    its hedge. That sum is then Markov, and further features could add only noise."""
    if (events := equation.derived(Simulation).events) and events.moves:
        return False
    parts = tree.walk(payoffs(equation), stop=lambda node: node.op == "sum")
    sums = [node for node in parts if "x" in node.variables and node.op in ("sum", "variable")]
    if not isinstance(equation.dynamics, GaussianDynamics) or len(sums) != 1 or sums[0].op != "sum":
        return False
    d, prices = equation.dimension, equation.dynamics.logarithmic[0]
    # With grad as the slope in the raw state, no x may be left.
    driver = substitute(equation.driver, {"grad": tree.GRAD / X}) if prices else equation.driver
    return is_linear_in_state(sums[0], d, prices) and not depends_on(driver, "x", d)


def _exchangeable(pilot: Pilot) -> bool:
    """Whether the coordinates look alike, so that their order statistics say all."""
    spreads: Any = pilot.last.std(axis=1)
    return bool(np.ptp(spreads) < 0.15 * spreads.mean() and np.ptp(pilot.last.mean(axis=1)) < 0.15 * spreads.mean())
