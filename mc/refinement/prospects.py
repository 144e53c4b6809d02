"""Whether more work on a family of fits is likely to help, or another family should be tried.

The constants here are empirical, and only order the work.
"""

from __future__ import annotations

import math

from .loop import DEFAULTS
from .planning import SETTLED_LEVELS, FamilyRefinement

# The work of some seconds of fresh paths.
_SECONDS_OF_WORK = 2e9
# The share of its error that a family is hoped to keep, while it still improves.
_HOPED_SHARE = 0.25
# A bias of this share of the target is worth a costlier family; without a tolerance, only one so many times larger.
_NOTABLE_SHARE, _DEFAULT_PATIENCE = 0.4, 5.0
# A fit that misses this share of |Z|^2 lacks a feature, and a level that keeps this share of the bias is at its limit.
_LACKS_FEATURE, _STAGNANT = 0.3, 0.65
# A first level gives up sooner if its bias is this many times too large, which is more than two levels would remove.
_FAR = 8.0
# No other family is likely to miss less than this share.
_NEARLY_EXACT = 2e-3
# A fit by quadrature does not resolve the solution if its paths keep this share of the payoff's standard deviation.
_NOISY_QUADRATURE = 0.2
# A fit also lacks a feature if hedged paths keep over `_UNHEDGED` of the payoff's standard deviation, and the sampling
# error after some seconds would still be over `_NOTABLE_NOISE` of that deviation.
_UNHEDGED, _NOTABLE_NOISE = 0.5, 0.01


def _lasting_noise(each: FamilyRefinement) -> float:
    """The sampling error that some seconds of fresh paths would leave."""
    work = _SECONDS_OF_WORK if each.goal.tol else DEFAULTS.budget
    if each.fine.is_scrambled:
        return each.fine.noise * math.sqrt(each.fine.sampling_work(len(each.fine.replicas)) / work)
    return 2 * each.fine.path_deviation * math.sqrt(each.fine.path_work / work)


def _notable_error(each: FamilyRefinement) -> float:
    """The least error that is worth a costlier family."""
    return _NOTABLE_SHARE * each.target * (1 if each.goal.tol else _DEFAULT_PATIENCE)


def is_biased(each: FamilyRefinement) -> bool:
    """Whether the fit's bias matters, and another family could have less."""
    audit = each.fine.audit
    if each.family.is_quadrature:  # Its bias falls with its steps, unless the solution varies across its ridge.
        return each.bias > _notable_error(each) and audit.unexplained > _LACKS_FEATURE
    return each.bias > _notable_error(each) and (audit.unexplained > _NEARLY_EXACT or audit.dual_gap > audit.error / 2)


def _sees_the_whole_state(each: FamilyRefinement) -> bool:
    """Whether the fit lacks no feature of a small general model, so that a poor hedge is the fault of the steps."""
    simulation = each.fine.simulation
    return not simulation.gaussian and simulation.d <= min(each.fine.design.sizes.get("features", 0), 2)


def has_stalled(each: FamilyRefinement) -> bool:
    """Whether the fit's bias or its poor hedge matters, and more levels of its family are unlikely to help."""
    audit, deviation = each.fine.audit, each.payoff_deviation
    if each.family.is_quadrature:
        is_rough = each.fine.path_deviation > _NOISY_QUADRATURE * max(deviation, abs(each.value))
        is_noisy = is_rough and _lasting_noise(each) > _notable_error(each)
        return len(each.levels) > SETTLED_LEVELS and (is_biased(each) or is_noisy or not audit.trusted)
    unhedged = each.fine.path_deviation > _UNHEDGED * deviation > 0 and not _sees_the_whole_state(each)
    if not audit.trusted or (unhedged and _lasting_noise(each) > min(_notable_error(each), _NOTABLE_NOISE * deviation)):
        return True
    if not is_biased(each):
        return False
    if audit.unexplained > _LACKS_FEATURE:
        return True
    if len(each.levels) > 1:
        return audit.error > _STAGNANT * each.levels[-2].audit.error
    return audit.unexplained > _LACKS_FEATURE / 3 and each.bias > _FAR * _notable_error(each)


def prospect(each: FamilyRefinement) -> float:
    """The error that more work on a family may leave. A network always gains from more training."""
    improves = not has_stalled(each) or each.family.always_improves
    return (each.bias + _lasting_noise(each)) * (_HOPED_SHARE if improves else 1.0)
