"""All that `xva` asks of a netting set.

Adjustments need many times and few paths, and a profile needs the opposite. So if the paths that settle the adjustments
are too few for the profile, that gets a run of its own.
"""

from __future__ import annotations

import functools

from fdbsde.studies import Figure, NettingEstimate, NettingRequest, NettingSet

from .changes import change_of
from .exposures import SCRAMBLINGS
from .quantities import Quantity, missing, quantities, shares
from .refinement import refined
from .runs import extrapolation_notes, values_today


def estimate(netting: NettingSet, request: NettingRequest) -> NettingEstimate:
    runs = [refined(netting, request)]
    first, first_sums = runs[0]
    of_first = quantities(netting, first_sums, first.sizes)
    profile = {name: each for name, each in of_first.items() if each.value.ndim}
    if netting.adjustments and not request.paths and missing(profile, request.accuracy):
        runs.append(refined(netting.without_adjustments(), request))

    found, allocation = dict[str, Quantity](), dict[str, Figure]()
    changes: list[dict[str, Figure]] = [{} for _ in request.changes]
    for run, sums in runs:
        own = of_first if run is first else quantities(run.book.netting, sums, run.sizes)
        found |= own
        if request.allocates:
            allocated = sums if sums[0].allocation else run.sums(request, allocates=True)
            allocation |= shares(run.book.netting, allocated, run.sizes, own)
        for figures, change in zip(changes, request.changes, strict=True):
            # A derivative has no profile.
            if run is first or change.bias is None:
                figures |= change_of(run, sums, change, request)

    causes = [
        f"{name} missed it, mostly by the error of {max(each.parts, key=functools.partial(each.excess, 1.0))}"
        for name, each in missing(found, request.accuracy).items()
    ]
    paths = [SCRAMBLINGS * run.sizes.paths for run, _ in runs]
    diagnostics = {"paths": paths[0], "steps": len(first.book.times.times) - 1}
    diagnostics |= {"inner": first.sizes.inner} if netting.margin else {}
    diagnostics |= {"profile_paths": paths[1]} if paths[1:] else {}
    return NettingEstimate(
        today=values_today(first.book),
        quantities={name: each.figure for name, each in found.items()},
        allocation=allocation,
        changes=changes,
        shortfall="; ".join(causes),
        diagnostics=diagnostics,
        notes=extrapolation_notes(sum(each.beyond for _, sums in runs for each in sums), sum(paths)),
    )
