"""A derivative that is lost in its error is withheld, since its digits would only mislead.

It is lost if it is not finite, or if its error exceeds both its own size and `_NEAR_ZERO` of the usual size of such a
derivative. A likely move is one standard deviation of a coordinate by maturity, or 1% of its start if that is more.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array, evaluate
from ..problem.breaks import likely_points, likely_states
from ..problem.equation import Equation, deviations
from ..problem.rows import Rows

# An error beyond the derivative itself still shows that it is near 0, if it is under this share of a usual one.
_NEAR_ZERO = 0.01
# A payoff is sought out to 2 to this power of likely moves.
_DOUBLINGS = 12


def is_lost(value: Any, error: Any, usual: Callable[[], Any]) -> NDArray[np.bool_]:
    """Whether each entry is lost in its error. An error of NaN was not estimated, and loses nothing.

    `usual()` gives the usual size of such a derivative. It is called only if some entry may be lost.
    """
    lost = np.asarray((error > np.abs(value)) | ~np.isfinite(value))
    if lost.any():
        size = usual()
        nothing_at_stake = (size == 0) & (value == 0)
        lost = lost & ~nothing_at_stake & ((error > _NEAR_ZERO * size) | ~np.isfinite(value))
    return lost


def _payoff_size(equation: Equation, states: Array) -> float:
    """The largest finite absolute value of the terminal function and the exercise payoff at states (d, n)."""
    payoffs = filter(None, [equation.terminal, equation.payoff])
    sizes = np.abs(np.hstack([evaluate(payoff, t=0.0, x=states).ravel() for payoff in payoffs]))
    return float(sizes[np.isfinite(sizes)].max(initial=0))


def _likely_states(equation: Equation) -> Array:
    """Three states (d, 3): one beside the start, and those two deviations below and above it."""
    return np.array([state for state, *_ in likely_points(equation.dynamics, equation.maturity)]).T


def natural_size(equation: Equation, value: float) -> float:
    """The largest of a value and of the payoffs at some likely states."""
    return max(abs(value) if math.isfinite(value) else 0.0, _payoff_size(equation, _likely_states(equation)))


def _distant_size(equation: Equation) -> tuple[float, float]:
    """For payoffs that are 0 at all likely states: their size where they begin, and its distance in likely moves.

    The distance from the start doubles, up and down, until a payoff is not 0, and then once more. The result is (0, 1)
    if a payoff is not 0 at a likely state, or if none is found.
    """
    dynamics = equation.dynamics
    ways = np.outer(_moves(equation), [-1, 1])

    def size(moves: float) -> float:
        states = dynamics.start[:, None] + moves * ways
        return _payoff_size(equation, np.clip(states, dynamics.lower[:, None], dynamics.upper[:, None]))

    if not _payoff_size(equation, _likely_states(equation)):
        for moves in 2.0 ** np.arange(1, _DOUBLINGS):
            if payoff_size := size(moves):
                return max(payoff_size, size(2 * moves)), 2 * moves
    return 0.0, 1.0


def _moves(equation: Equation) -> Array:
    """How far each coordinate is likely to move: its deviation, or a small share of its size if that is more."""
    moves = np.fmax(deviations(equation), 0.01 * np.abs(equation.dynamics.start))
    return np.where(moves > 0, moves, 1.0)


def sensitivity_size(equation: Equation, value: float, order: int = 1) -> float:
    """The change of the payoffs over one likely move, or for `order` 2 the change of that change.

    A contract that is far out of the money has the scale of its payoff where that begins.
    """
    size, moves = _distant_size(equation)
    return max(natural_size(equation, value), size / moves**order)


def usual_size(greek: str, equation: Equation, value: float) -> Array | float:
    """What each entry of a Greek would be, if the payoffs' whole size came about over one likely move."""
    size = sensitivity_size(equation, value, order=1 if greek == "delta" else 2) / equation.dimension
    if greek == "theta":
        return size / (equation.maturity or (equation.system.horizon if equation.system else 0.0))
    moves = _moves(equation)
    return size / (moves if greek == "delta" else np.outer(moves, moves))


def lost_in_rows(
    rows: Rows[Any], values: Array, errors: Array, variances: Array
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which Greeks of a table on a line are lost (3, rows), and the rows for which only `usual_size` can say.

    `values` and `errors` have rows for u, delta, gamma and theta. `variances` are the model's at the start.
    """
    equation, deviation = rows.equation, np.sqrt(variances * rows.maturities)
    spread = deviation / rows.starts if equation.dynamics.logarithmic[0] else deviation
    states = likely_states(equation.dynamics, rows.starts, spread)
    payoffs = [rows.evaluate(payoff, x) for payoff in (equation.terminal, equation.payoff) if payoff for x in states]
    payoff_size = np.nan_to_num(np.abs(payoffs), posinf=0.0).max(axis=0)
    moves = np.fmax(deviation, 0.01 * np.abs(rows.starts))
    moves = np.where(moves > 0, moves, 1.0)
    usual = np.maximum(payoff_size, np.abs(values[0])) / np.array([moves, moves**2, rows.maturities])
    lost = is_lost(values[1:], errors[1:], lambda: usual)
    return lost, lost.any(axis=0) & (payoff_size == 0)


def withholding_note(greek: str, lost: NDArray[np.bool_], error: Array | float) -> str:
    part = "" if lost.all() else f"{lost.sum()} of the {lost.size} entries of "
    worst = np.max(np.where(lost, error, 0))
    cause = f"it is lost in its error, {worst:.2g}" if math.isfinite(worst) else "its error cannot be bounded"
    return f"withheld {part}{greek}: {cause}; a smaller tol may find it, unless u has a kink or no noise at the start"
