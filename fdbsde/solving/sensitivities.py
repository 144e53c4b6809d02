"""Derivatives of the value in the numbers of a problem: what is asked for, and how the answers are gathered."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, shown
from ..formulas.tree import Array
from ..problem.shifts import Shift, Shifts, shifts_of
from ..problem.statement import Problem
from .withholding import is_lost, sensitivity_size


class Derivative(NamedTuple):
    """The derivative of the value in one number. If it could not be estimated, `failure` says why."""

    value: float
    error: float
    failure: str = ""

    @classmethod
    def failed(cls, why: object) -> Derivative:
        return cls(math.nan, math.nan, str(why))


Differentiate = Callable[[Sequence[Shift]], list[Derivative]]


def requested(problem: Problem, names: Iterable[str] | str | None) -> dict[str, Shifts]:
    """For each name, the numbers of the problem that it stands for. A wrong name raises here, before any solve."""
    if names is None:
        return {}
    listed = [names] if isinstance(names, str) else list(names) if isinstance(names, Iterable) else [None]
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f'sensitivities = {shown(names)} must be a list of names, such as ["K", "model.volatility"]')
    shifts_by_name = {name: shifts_of(problem, name) for name in map(str, listed)}
    for name, shifts in shifts_by_name.items():
        if not shifts.shape and (shift := shifts.entries[0]) is not None:
            try:
                # This builds the problems with the number slightly moved, and raises if it can move neither way.
                _ = shift.smallest
            except InputError as error:
                raise InputError(f"there is no sensitivity to {name}: {error}; leave it out") from None
    return shifts_by_name


def gathered(
    problem: Problem, value: float, wanted: Mapping[str, Shifts], differentiate: Differentiate
) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """The `sensitivities` of a solution, and a note for each name of which something is withheld."""
    answers = iter(differentiate([shift for shifts in wanted.values() for shift in shifts.entries if shift]))
    sensitivities: dict[str, dict[str, Any]] = {}
    notes = []
    for name, shifts in wanted.items():
        # A shift of None is an entry that cannot move, on the diagonal of a correlation matrix.
        derivatives = [next(answers) if shift else Derivative(0.0, 0.0) for shift in shifts.entries]
        values, errors, failures = zip(*_vetted(problem, value, shifts, derivatives), strict=True)
        if failed := [failure for failure in failures if failure]:
            part = f"{len(failed)} of the {len(failures)} entries of " if shifts.shape else ""
            notes.append(f"withheld {part}the sensitivity to {name}: {failed[0]}")
        if shifts.shape:
            sensitivities[name] = {"value": np.reshape(values, shifts.shape), "error": np.reshape(errors, shifts.shape)}
        else:
            sensitivities[name] = (
                dict.fromkeys(["value", "error"]) if failed else {"value": float(values[0]), "error": float(errors[0])}
            )
    return sensitivities, notes


def _vetted(problem: Problem, value: float, shifts: Shifts, found: list[Derivative]) -> list[Derivative]:
    """The derivatives `found`. One fails if its error swamps both it and the usual size of such a derivative."""

    def usual() -> Array:
        scales = np.array([shift.scale if shift else 1.0 for shift in shifts.entries])
        return sensitivity_size(problem.equation, value) / scales

    values, errors, failures = zip(*found, strict=True)
    vetted = list(found)
    for k in np.flatnonzero(is_lost(np.array(values), np.array(errors), usual)):
        vetted[k] = Derivative.failed(failures[k] or f"it is lost in its error, {errors[k]:.2g}; ask for a smaller tol")
    return vetted
