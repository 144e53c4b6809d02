"""The best choice of an event at given points, for any function that values what comes after it."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..formulas.tree import Array, evaluate
from .modes import NO_MODE, Integers, Modes
from .switches import Switch, target_codes

# A range is scanned at so many points by default, and the best is refined by golden sections to this share of a cell.
SCAN_POINTS, _REFINED_SHARE = 33, 1e-6
_GOLDEN = (math.sqrt(5) - 1) / 2
# With two ranges, each is refined in turn so many times.
_ROUNDS = 3


def best_in_ranges(
    objective: Callable[[list[Array]], Array],
    ends: Sequence[tuple[Array, Array]],
    scan_points: int = SCAN_POINTS,
    refined_share: float = _REFINED_SHARE,
) -> tuple[Array, list[Array]]:
    """The maximum (n,) of an objective over a box at each of n points, and the variables (n,) that attain it.

    `ends` has the low and the high end of each variable. The objective takes arrays of shape (n,), and may be -inf or
    NaN where a choice is not available. A peak that is narrower than a cell of the scan can be missed.
    """

    def tried(shares: Sequence[Any]) -> Array:
        values = objective([low + share * (high - low) for share, (low, high) in zip(shares, ends, strict=True)])
        return np.where(np.isnan(values), -np.inf, values)

    def along(k: int, share: Array) -> Array:
        return tried([*shares[:k], share, *shares[k + 1 :]])

    count = scan_points if len(ends) == 1 else 1 + 2 * math.isqrt(scan_points)
    best = tried([0.0] * len(ends))
    shares = np.zeros((len(ends), len(best)))
    for point in itertools.islice(itertools.product(np.linspace(0, 1, count), repeat=len(ends)), 1, None):
        values = tried(point)
        shares[:, values > best], best = np.array(point)[:, None], np.maximum(values, best)
    for k in [0] if len(ends) == 1 else [*range(len(ends))] * _ROUNDS:
        low, high = np.maximum(shares[k] - 1 / (count - 1), 0), np.minimum(shares[k] + 1 / (count - 1), 1)
        values, share = _golden_section(functools.partial(along, k), low, high, refined_share)
        shares[k], best = np.where(values > best, share, shares[k]), np.maximum(values, best)
    return best, [low + share * (high - low) for share, (low, high) in zip(shares, ends, strict=True)]


def _golden_section(objective: Callable[[Array], Array], low: Array, high: Array, share: float) -> tuple[Array, Array]:
    """The largest value found between two ends, and its place. The objective may have a kink there."""
    # The best point so far lies at the golden section of the bracket that is nearer to the end `near`.
    near, far = low, high
    place = far + _GOLDEN * (near - far)
    best = objective(place)
    for _ in range(math.ceil(math.log(share) / math.log(_GOLDEN))):
        other = near + _GOLDEN * (far - near)
        values = objective(other)
        is_better = values > best
        near, far = np.where(is_better, place, other), np.where(is_better, far, near)
        place, best = np.where(is_better, other, place), np.maximum(values, best)
    return best, place


class Decision(NamedTuple):
    """What an event does at n points.

    Attributes
    ----------
    value : pays + the value after it; or -inf for a maximum and inf for a minimum, where no choice is available.
    choice : (variables, n), the input `choice` of the event's formulas.
    target, state : the number (n,) of the new mode, or `NO_MODE` without an available choice; and the new state (d, n).
    """

    value: Array
    choice: Array
    target: Integers
    state: Array


def outcome(switch: Switch, modes: Modes, n: int, /, **inputs: Any) -> tuple[Integers, Array]:
    """The number (n,) of the mode after an event, or `NO_MODE`, and the state (d, n), for its formulas' inputs."""
    target = modes.numbers(target_codes(switch.routing, modes, **inputs)) + np.zeros(n, dtype=np.int64)
    state = inputs["x"] if switch.state is None else evaluate(switch.state, **inputs)
    return target, np.broadcast_to(state, inputs["x"].shape)


def decide(
    switch: Switch, modes: Modes, mode: Integers, value_after: Callable[..., Array], /, **inputs: Any
) -> Decision:
    """The best choice in the modes (n,), given t, x (d, n) and any readings as `inputs`. Of equals, the first is taken.

    `value_after(among, target, state)` gives u just after the event for the m points that the mask `among` picks, in
    the modes (m,) and at the states (d, m) to which it leads them.
    """
    n, sign, inputs = len(mode), switch.choice.sign, inputs | {"modes": modes.values[:, mode]}

    def gain(listed: Array, ranged: list[Array]) -> Array:
        choice = [*listed, *ranged]
        target, state = outcome(switch, modes, n, **inputs, choice=choice)
        found, available = np.full(n, -np.inf), (target != NO_MODE) & np.isfinite(state).all(axis=0)
        if available.any():
            pays = np.broadcast_to(evaluate(switch.pays, **inputs, choice=choice), n)
            found[available] = sign * (pays[available] + value_after(available, target[available], state[:, available]))
        return found

    ends = [
        (evaluate(low, **inputs) + np.zeros(n), evaluate(high, **inputs) + 0.0) for low, high in switch.choice.ranges
    ]
    is_empty = np.any([low > high for low, high in ends], axis=0)
    best, chosen = np.full(n, -np.inf), np.zeros((len(switch.choice.listed) + len(ends), n))
    for listed in switch.choice.listed.T:
        values, ranged = best_in_ranges(functools.partial(gain, listed), ends) if ends else (gain(listed, []), [])
        # A NaN counts as the best, so that it is not lost.
        is_better = ~(values <= best) & ~np.isnan(best) & ~is_empty
        for row, each in zip(chosen, [*listed, *ranged], strict=True):
            row[is_better] = np.broadcast_to(each, n)[is_better]
        best = np.where(is_better, values, best)
    target, state = outcome(switch, modes, n, **inputs, choice=chosen)
    return Decision(sign * best, chosen, np.where(best == -np.inf, NO_MODE, target), state)
