"""Delta from a sampled method, and a sensitivity from `regression`, on a random problem, against its closed form."""

from __future__ import annotations

import numpy as np

from fdbsde.solving.dispatch import capable_methods

from ..outcomes import attempt
from .cases import Case, random_case
from .readings import Reading, derivatives, marked
from .wide import Wide, wide_case

METHODS = ("regression", "stratified", "linearised", "bounds")
# For all families of fits together, so that a problem takes seconds.
_BUDGET = 3e8
# A list of numbers that no single pass can take costs a solve or two for each.
_MOST_ONE_BY_ONE = 4
_JUMPING = ("digital basket",)


def readings(seed: int, method: str) -> list[Reading]:
    """Even seeds take the problems that all methods share, and odd ones those of `wide.py`."""
    case: Case | Wide = wide_case(seed // 2) if seed % 2 else random_case(seed // 2)
    if method not in capable_methods(case.problem):
        return []
    sizes = {name: np.size(truth) for name, truth in case.sensitivities.items()}
    allowed = [name for name, size in sizes.items() if size <= _MOST_ONE_BY_ONE or case.label not in _JUMPING]
    names = [str(np.random.default_rng([seed, 1]).choice(allowed))] if method == "regression" else []
    options = {} if method == "bounds" else {"budget": _BUDGET}
    solution, refusal = attempt(case.problem, method, seed=seed, sensitivities=names, **options)
    # The error of `bounds` is for its own steps, and such a delta is not that of the closed form.
    if method == "bounds" and solution and solution.omits:
        return []
    return marked(derivatives(seed, case, solution, ["delta"], names), refusal)
