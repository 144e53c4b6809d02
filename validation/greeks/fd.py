"""The Greeks, the sensitivities and the surface of `fd` on a random problem, against its closed form."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import fdbsde

from ..outcomes import attempt
from .cases import Case, random_case
from .readings import Reading, compared, derivatives, marked

_BUDGET, _POINTS = 4e6, 4
# The closed form of a long put holds for this share of its life.
_PERPETUAL_SHARE = 0.01


def _options(case: Case, random: np.random.Generator) -> dict[str, Any]:
    """A third of the problems ask for the default accuracy, a third for less, and a third give the points."""
    d = case.problem.dimension
    loose = {"tol": max(abs(case.value), 1e-6) * 10 ** random.uniform(-4, -2)}
    given = {"points": round(10 ** random.uniform(1.4, [2.8, 2.0, 1.5][d - 1]))}
    choices: list[dict[str, Any]] = [{}, loose, given]
    return {"budget": _BUDGET, **choices[random.integers(3)]}


def _surface(seed: int, case: Case, solution: fdbsde.Solution, random: np.random.Generator) -> Iterator[Reading]:
    assert solution.surface is not None
    last = case.problem.equation.maturity * (_PERPETUAL_SHARE if case.problem.exercise and not case.theta else 1)
    t = np.append(0.0, random.uniform(0, last, _POINTS - 1))
    x = random.uniform(*solution.surface.window(), (_POINTS, case.problem.dimension))
    inside = [solution.surface.contains(time, state[None]).item() for time, state in zip(t, x, strict=True)]
    t, x = t[inside], x[inside]
    found = solution.at(t, x if case.problem.dimension > 1 else x[:, 0])
    truths = [case.u(*point) for point in zip(t, x, strict=True)]
    yield from compared((seed, case.label, "u(t, x)", "u(t, x)"), found.u, found.u_error, truths)


def readings(seed: int) -> list[Reading]:
    """Beyond one dimension, a sensitivity takes long enough that only two are drawn."""
    case, random = random_case(seed), np.random.default_rng([seed, 1])
    names = list(case.sensitivities)
    if case.problem.dimension > 1:
        names = random.choice(names, 2, replace=False).tolist()
    solution, refusal = attempt(case.problem, "fd", sensitivities=names, **_options(case, random))
    found = list(derivatives(seed, case, solution, ("delta", "gamma", "theta"), names))
    return marked([*found, *_surface(seed, case, solution, random)] if solution else found, refusal)
