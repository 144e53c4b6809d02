"""The backward equation on a grid of times, as kernels hold it.

With D the discount factor of the driver's linear part and f its remainder, a step is

    D_i Y_i = E[D_(i+1) (Y_(i+1) + arriving_(i+1) f_(i+1)) + D_i leaving_i f_i].
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Box, Node, gradient, value_range
from fdbsde.kernels import NO_FORMULA, Formula, Handle, handle
from fdbsde.problem import Domain, Equation

# The rows of `BackwardScheme.weights`: the driver's weights at a time for the steps into and out of it, whether
# exercise is allowed then, and the discount factor to 0.
ARRIVING, LEAVING, EXERCISABLE, DISCOUNT = range(4)


class BackwardScheme(NamedTuple):
    """A formula that is absent has the address 0.

    Attributes
    ----------
    driver, slopes : the remainder of the driver, and `slopes_of` it.
    reads_grad : whether they, a reading or the hedge of jumps may read grad u.
    weights : (4, times), with the rows named above.
    never_negative : if so, a payoff of 0 is never taken: where a fit dips below 0, the true value of waiting does not.
    """

    driver: Handle
    terminal: Handle
    payoff: Handle
    slopes: Handle
    reads_grad: bool
    weights: Array
    never_negative: bool

    def with_driver(self, driver: Formula | None, slopes: Formula | None) -> BackwardScheme:
        return self._replace(driver=handle(driver), slopes=handle(slopes))


# For evaluating a fit by itself.
NO_EQUATION = BackwardScheme(NO_FORMULA, NO_FORMULA, NO_FORMULA, NO_FORMULA, False, np.zeros((4, 0)), False)


def slopes_of(driver: Node, d: int) -> Formula:
    """Rows of the derivatives in y and in z, and then in grad u if the driver reads it."""
    names = ("y", "z", "grad") if "grad" in driver.variables else ("y", "z")
    return Formula([gradient(driver, d, name) for name in names], d)


def step_weights(equation: Equation, times: Array, rate: float, trapezoidal: NDArray[np.bool_]) -> Array:
    """`BackwardScheme.weights`. The steps that are not `trapezoidal` take the driver at their start alone."""
    lengths, weights = np.diff(times), np.zeros((4, len(times)))
    weights[ARRIVING, 1:] = np.where(trapezoidal, lengths / 2, 0.0)
    weights[LEAVING, :-1] = lengths - weights[ARRIVING, 1:]
    weights[EXERCISABLE, :-1] = equation.american or np.isin(times[:-1], equation.exercise_dates)
    weights[DISCOUNT] = np.exp(rate * times)
    return weights


def waiting_is_never_negative(equation: Equation, amounts: list[Node]) -> bool:
    """Whether the value of waiting is proved never negative, by comparison with Y = 0.

    It is so if the terminal function, f(y = 0, z = 0) and the other `amounts` that are paid are never negative.
    """
    zero = (np.zeros(equation.dimension), np.zeros(equation.dimension))
    boxes: dict[str, Box] = equation.derived(Domain).boxes | {"y": (0, 0), "z": zero, "grad": zero}
    boxes["readings"] = equation.reading_range
    return all(value_range(node, **boxes)[0] >= 0 for node in (equation.terminal, equation.driver, *amounts))
