"""The delta and the sensitivities of the lattice on a random problem, against its closed form."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..outcomes import attempt
from .cases import Case, random_case
from .readings import Reading, derivatives, marked

# For about a tenth of a second a solve in one dimension, and more for each further one.
_BUDGET, _BUDGET_GROWTH = 3e7, 3
_NAMES = 2


def _options(case: Case, random: np.random.Generator) -> dict[str, Any]:
    """A third of the problems ask for the default accuracy, a third for less, and a third give the steps."""
    d = case.problem.dimension
    loose = {"tol": max(abs(case.value), 1e-6) * 10 ** random.uniform(-4, -2)}
    given = {"steps": round((10 ** random.uniform(1.3, 2.3)) ** (1 / d) * d**1.5)}
    return {"budget": _BUDGET * _BUDGET_GROWTH ** (d - 1), **[{}, loose, given][random.integers(3)]}


def readings(seed: int) -> list[Reading]:
    """The lattice takes no jumps."""
    case = random_case(seed)
    if case.problem.jumps:
        return []
    names = np.random.default_rng([seed, 2]).choice(list(case.sensitivities), _NAMES, replace=False).tolist()
    options = _options(case, np.random.default_rng([seed, 1]))
    solution, refusal = attempt(case.problem, "lattice", sensitivities=names, **options)
    return marked(derivatives(seed, case, solution, ["delta"], names), refusal)
