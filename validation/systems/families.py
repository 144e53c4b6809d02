"""The families of random systems, and their seeds."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from . import choices, equations, interventions, regimes
from .basket import Basket, Case

FAMILIES = {
    family.__name__.replace("_", "-"): family
    for family in (
        *(choices.swing, choices.carried, choices.storage, choices.flag, choices.count),
        *(choices.withdrawal, choices.consumption, choices.steering),
        *(regimes.regimes_driver, regimes.regimes_model, regimes.regimes_funding, regimes.regimes_swing),
        *(regimes.regimes_american, regimes.timed_intensities, regimes.default_intensity, regimes.made_regimes),
        *(interventions.american_rights, interventions.switching, interventions.stationary_switching),
        *(interventions.impulse, interventions.stationary_impulse),
        *(equations.compound, equations.chooser, equations.earlier, equations.close_out),
        *(equations.linear_circle, equations.made_circle),
        *(equations.convertible, equations.american_parts, equations.perpetual_parts),
    )
}
# The least seed of each set. No constant of a method may be set on the held-out seeds.
SETS = {"development": 0, "held-out": 1_000_000}
# A withdrawal of cash does not reduce to an index.
_ON_A_LINE = ("withdrawal",)


def family_of(seed: int) -> str:
    return list(FAMILIES)[seed % len(FAMILIES)]


def seeds_of(among: str, count: int, families: Collection[str] = FAMILIES, first: int = 0) -> list[int]:
    """So many seeds of a set, from its `first` on, that belong to some families."""
    wanted = (seed for seed in itertools.count(SETS[among] + first) if family_of(seed) in families)
    return list(itertools.islice(wanted, count))


def draw(seed: int, dimensions: Sequence[int] = (1,)) -> Case:
    """The problem of a seed, in one of the `dimensions`."""
    family = family_of(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*may be meant")  # A dividend that makes up for a large variance.
        return FAMILIES[family](Basket(np.random.default_rng(seed), (1,) if family in _ON_A_LINE else dimensions))
