"""The one entry point: check the request, pick the method, run it, and judge what comes back."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Iterable
from typing import Any

from ..errors import InputError, SolverError, UnsupportedError, require_choice, shown
from ..problem.statement import Problem
from ..runtime.compiling import COMPILE_TIMER
from .fallback import Fallback
from .gate import require_sound
from .goal import BeforeLongRun
from .method import METHODS, PREFERENCE, Method, checked_count, checked_number, method_class
from .sensitivities import requested
from .solution import Solution
from .status import Status

_DEFAULT_METHODS: dict[type[Method], Method] = {}


def solve(
    problem: Problem,
    method: str | Method = "auto",
    *,
    tol: float | None = None,
    seed: int | None = None,
    sensitivities: Iterable[str] | None = None,
    **options: Any,
) -> Solution:
    """Solve a problem, and estimate the error of the answer.

    Parameters
    ----------
    problem : Problem
    method : str or method object, default "auto"
        Without options, "auto" turns to another method if its first choice cannot bound its error or reach `tol`.
    tol : float, optional
        The absolute error wanted on the value. The method then chooses any sizes that `options` leave open.
    seed : int, optional
        For methods that sample. By default one is drawn, and recorded in the solution's `settings`.
    sensitivities : list of str, optional
        Parameters, curves, or keys such as "model.volatility". The solution's `sensitivities` then has the derivative
        of the value in each, with its error.
    **options
        The method's options, such as `steps`.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        An argument is wrong; `UnsupportedError` if the method cannot take this problem.
    SolverError
        The computation failed, gave an impossible value, or could not bound its error;
        `ToleranceError` if it missed `tol`. Its `solution` is the best result so far.

    Examples
    --------
    >>> import fdbsde
    >>> solution = fdbsde.solve(fdbsde.load("margin-call"), tol=1e-6)
    >>> round(solution.value, 5), solution.error < 1e-6
    (2.19595, True)
    """
    tol, seed = checked_request(problem, tol, seed)
    wanted = requested(problem, sensitivities)
    chosen, notes = choose(problem, method, options, bool(wanted))
    require_estimate(chosen, tol)
    started, compiled = time.perf_counter(), COMPILE_TIMER.seconds()

    def finished(solution: Solution, kind: type[Method]) -> Solution:
        """The solution with its settings, notes and timings, and with the status MISSED if it misses `tol`."""
        settings = {**solution.settings, "tol": tol} | ({"sensitivities": list(wanted)} if wanted else {})
        compiling = COMPILE_TIMER.seconds() - compiled
        times: dict[str, Any] = {
            "seconds": max(time.perf_counter() - started - compiling, 0.0),
            "compile_seconds": compiling,
        }
        all_notes = [*notes, *solution.notes]
        if tol is None and "shortfall" in solution.diagnostics:  # With `tol` it is raised.
            all_notes.append(f"the default accuracy was not reached: {solution.diagnostics['shortfall']}")
        if tol is not None and solution.status is Status.SUCCESS and not solution.error <= tol:
            solution = dataclasses.replace(solution, status=Status.MISSED)
        callbacks: dict[str, Any] = {"_solve": solve, "_rebuild": kind.rebuilt_surface}
        return dataclasses.replace(solution, settings=settings, notes=tuple(all_notes), **callbacks, **times)

    def attempt(each: Method, before_long_run: BeforeLongRun | None) -> Solution:
        try:
            solution = finished(each.run(problem, tol, seed, wanted, before_long_run), type(each))
        except SolverError as error:
            error.solution = error.solution and finished(error.solution, type(each))
            raise
        require_sound(solution, each.estimate_error, tol)
        return solution

    # Options belong to the first choice, and another method would ignore them or read them otherwise.
    if method != "auto" or options:
        return attempt(chosen, None)
    return Fallback(problem, tol, attempt, lambda: _stand_ins(problem, bool(wanted))).solve(chosen)


def checked_request(problem: Problem, tol: float | None, seed: int | None) -> tuple[float | None, int | None]:
    """Check the arguments of `solve`, and return `tol` as a float and `seed` as an int, or None for either."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem = {shown(problem)} must be a Problem; read a file with fdbsde.load")
    return (
        None if tol is None else checked_number("tol", tol, 1e-300, 1e300),
        None if seed is None else checked_count("seed", seed, 0, 2**63 - 1),
    )


def require_estimate(method: Method, tol: float | None) -> None:
    if tol is not None and not method.estimate_error:
        raise InputError("tol needs the error estimate that estimate_error = false skips; drop one of the two")


def capable_methods(problem: Problem) -> list[str]:
    """The names of the methods that can take a problem."""
    return [name for name in METHODS if method_class(name)().refusal(problem) is None]


def alternatives(problem: Problem, instead_of: str, advice: str = "") -> str:
    """The end of a refusal: the advice within the method, if any, and which other methods would serve."""
    others = [name for name in capable_methods(problem) if name != instead_of]
    if not others:
        return advice or "no other method can take this problem"
    return f"{advice}{', or ' * bool(advice)}use method {' or '.join(others)}"


def for_steep_problems(problem: Problem, otherwise: str) -> str:
    """The advice where a steep driver has defeated a method. Of the others, only `fd` is likely to do better."""
    return otherwise if method_class("fd")().refusal(problem) else "use method fd, whose steps are implicit"


def choose(
    problem: Problem, method: str | Method, options: dict[str, Any], sensitivities: bool = False
) -> tuple[Method, tuple[str, ...]]:
    """The method object with its options, and notes for the user. Raises if it cannot serve this request."""
    from ..runtime.jit import require_compiler  # Importing numba is slow.

    require_compiler()
    notes: tuple[str, ...] = ()
    if isinstance(method, Method):
        kind, options = type(method), {**method.options(), **options}
    elif method == "auto":
        kind = _automatic(problem)
        notes = (f"auto chose {kind.name}: {kind.strength}",)
    else:
        require_choice("method", method, ["auto", *METHODS])
        kind = method_class(method)
    chosen = kind.from_keys(f"method {kind.name}", options) if options else _with_defaults(kind)
    if refusal := chosen.refusal(problem):
        raise UnsupportedError(f"{kind.name} {refusal}; {alternatives(problem, kind.name)}")
    if sensitivities and not kind.gives_sensitivities:
        others = [name for name in capable_methods(problem) if method_class(name).gives_sensitivities]
        advice = f"use method {' or '.join(others)}" if others else "no method that takes this problem does"
        raise UnsupportedError(f"{kind.name} gives no sensitivities; {advice}")
    return chosen, notes


def _with_defaults(kind: type[Method]) -> Method:
    """The instance of a method's class with no options, which is immutable and so can be shared."""
    if kind not in _DEFAULT_METHODS:
        _DEFAULT_METHODS[kind] = kind.from_keys(f"method {kind.name}", {})
    return _DEFAULT_METHODS[kind]


def _automatic(problem: Problem) -> type[Method]:
    """The first method in the order of `PREFERENCE` that can take the problem."""
    refusals = []
    for name in PREFERENCE:
        kind = method_class(name)
        if (refusal := _with_defaults(kind).refusal(problem)) is None:
            return kind
        refusals.append(f"{name} {refusal}")
    raise UnsupportedError(f"no method can take this problem: {'; '.join(refusals)}")


def _stand_ins(problem: Problem, sensitivities: bool) -> list[Method]:
    """The methods of `PREFERENCE` that can serve this request."""
    methods = (_with_defaults(method_class(name)) for name in PREFERENCE)
    return [each for each in methods if (each.gives_sensitivities or not sensitivities) and not each.refusal(problem)]
