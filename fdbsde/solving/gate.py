"""The one check that every solution passes before a user sees it, with or without `tol`."""

from __future__ import annotations

import math

from ..errors import SolverError, ToleranceError
from ..problem.comparison import comparison_bounds
from .solution import Solution
from .status import Status
from .withholding import natural_size

# A 95% error is widened so many times before it counts against a bound, which a sound run then breaks once in 1e8.
_SAMPLING_ALLOWANCE = 3.0
_ROUNDING = 1e-9


def require_sound(solution: Solution, estimated: bool, tol: float | None) -> None:
    """Raise unless the value is one that the problem can have and, if `estimated`, has a finite error within `tol`.

    An error that is raised holds the solution only if its value is possible.
    """
    method, cause = solution.method, solution.diagnostics.get("shortfall")
    if not math.isfinite(solution.value):
        raise SolverError(f"{method} gave {solution.value}; check that the problem has a finite solution")
    if broken := _broken_bound(solution):
        advice = cause or "its steps or nodes do not resolve the problem: leave the sizes out, or use another method"
        raise SolverError(f"{method} gave {solution.value:.6g}, but the payoff and the driver allow {broken}; {advice}")
    if tol is not None and solution.status is Status.UNMEASURED:
        size = f"unknown (the part that was measured is {solution.error:.2g})"
        raise ToleranceError(f"tol = {tol:g} was not reached, the error is {size}: {cause}", solution)
    if tol is not None and not solution.error <= tol:
        cause = cause or "the sizes given are too small; raise them or leave them out"
        size = f"{solution.error:.2g}" if math.isfinite(solution.error) else "unknown"
        raise ToleranceError(f"tol = {tol:g} was not reached, the error is {size}: {cause}", solution)
    if estimated and not math.isfinite(solution.error):
        cause = cause or "its values do not converge; use another method"
        raise SolverError(f"{method} cannot bound the error of its value: {cause}", solution)


def _broken_bound(solution: Solution) -> str:
    """The bound in words, if the value is beyond it by more than its own error or than the size of the problem."""
    equation, value = solution.problem.equation, solution.value
    if equation.maturity == 0:
        return ""
    least, most = equation.derived(comparison_bounds)
    if least <= value <= most:
        return ""
    bound, words = (least, "no less") if value < least else (most, "no more")
    size = max(natural_size(equation, least), natural_size(equation, most))
    allowed = size if size else math.inf
    if not solution.omits and solution.error < math.inf:
        allowed = min(allowed, solution.error * (_SAMPLING_ALLOWANCE if "sampling" in solution.covers else 1))
    return f"{words} than {bound + 0.0:.6g}" if abs(value - bound) > allowed + _ROUNDING * size else ""
