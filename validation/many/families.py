"""Seeded random problems in 1 to 100 dimensions, whose values come from finite differences, quadrature or ODEs.

Tune a method on `TUNING` only. `HELD_OUT` is for the report, which is worth less once a method has been fitted to it.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fdbsde import Problem
from fdbsde.problem import features
from fdbsde.solving.method import method_class

from . import cole_hopf, fronts, indices, lines, pairs, planes, riccati, ridges, square_roots, sums, worst_of
from .payoffs import payoff_sample
from .truths import Delta, Known, Random

# As shares of the scale.
LEAST_EFFECT, MOST_TRUTH_ERROR = 0.03, 5e-4
_ATTEMPTS = 50


class Family(NamedTuple):
    """`needs` are the features of its problems that not every method takes."""

    build: Callable[[Random, int], Known]
    least_dimensions: int = 1
    most_dimensions: int = 100
    needs: tuple[str, ...] = ()


class Case(NamedTuple):
    """`scale` is the larger of the value's size and the standard deviation of the terminal payoff. `effect` is what
    the driver's nonlinear part adds to the value. `delta` is None where the family does not know it."""

    family: str
    label: str
    problem: Problem
    truth: float
    truth_error: float
    scale: float
    effect: float
    delta: Delta | None


_BARRIER = (features.CONTINUOUS_KNOCK_OUT,)
_NOTE_TERMS = (*_BARRIER, features.DATED_KNOCK_OUT, features.KNOCK_IN, features.PAYMENTS, features.DATED_CANCELLATION)
TUNING = {
    "vanilla-book": Family(sums.vanilla_book),
    "quadratic-sum": Family(sums.quadratic_sum),
    "rotated-sum": Family(ridges.rotated_sum),
    "ridge": Family(ridges.ridge),
    "diagonal-riccati": Family(riccati.diagonal_riccati),
    "vanilla-line": Family(lines.vanilla_line, most_dimensions=1),
    "ou-or-cev": Family(lines.ou_or_cev, most_dimensions=1),
}
HELD_OUT = {
    "exotic-book": Family(sums.exotic_book),
    "pairs": Family(pairs.pairs, least_dimensions=2),
    "cole-hopf": Family(cole_hopf.cole_hopf),
    "full-riccati": Family(riccati.full_riccati, most_dimensions=20),
    "geometric": Family(lines.geometric),
    "euler-sum": Family(sums.euler_sum, least_dimensions=2),
    "american-line": Family(lines.american_line, most_dimensions=1),
    "euler-line": Family(lines.euler_line, most_dimensions=1),
    "root-sum": Family(square_roots.root_sum, most_dimensions=30),
    "affine-factors": Family(square_roots.affine_factors, most_dimensions=12),
    "worst-of": Family(worst_of.worst_of, least_dimensions=2, needs=_BARRIER),
    "worst-of-pairs": Family(worst_of.worst_of_pairs, least_dimensions=2, most_dimensions=40, needs=_BARRIER),
    "fronts": Family(fronts.front),
    "long-american": Family(indices.long_american),
    "planes": Family(planes.planes, least_dimensions=2),
    "notes": Family(indices.note, needs=_NOTE_TERMS),
}
FAMILIES = TUNING | HELD_OUT


def taken_by(method: str, families: Iterable[str]) -> list[str]:
    """The families whose `needs` the method declares. If it refuses a problem of those, that counts against it."""
    if method == "auto":
        return list(families)
    supports = method_class(method).supports
    return [name for name in families if all(feature in supports for feature in FAMILIES[name].needs)]


def own_seed(family: str, seed: int) -> int:
    """A number that differs between families, and is the same in every process."""
    return zlib.crc32(f"{family} {seed}".encode())


def _dimension(random: Random, seed: int, least: int, most: int) -> int:
    """Log-uniform, but of every twelve seeds one has the most dimensions and one half as many."""
    drawn = int(least * ((most + 1) / least) ** random.random())
    return {3: max(most // 2, least), 7: most}.get(seed % 12, drawn)


def draw(family: str, seed: int, most_dimensions: int = 100) -> Case:
    build, least, most, _ = FAMILIES[family]
    if most_dimensions < least:
        raise ValueError(f"the family {family} needs {least} dimensions or more, not {most_dimensions}")
    random = np.random.default_rng(own_seed(family, seed))
    return drawn(family, build, random, _dimension(random, seed, least, min(most, most_dimensions)))


def drawn(family: str, build: Callable[[Random, int], Known], random: Random, d: int) -> Case:
    """A problem is drawn again, in the same dimension, if its driver does too little or its truth is too rough."""
    for _ in range(_ATTEMPTS):
        label, problem, truth = build(random, d)
        scale = max(abs(truth.value), float(payoff_sample(problem).std()))
        if abs(truth.effect) > LEAST_EFFECT * scale and truth.error <= MOST_TRUTH_ERROR * scale:
            return Case(family, label, problem, truth.value, truth.error, scale, truth.effect, truth.delta)
    raise RuntimeError(f"{_ATTEMPTS} draws of {family} in {d} dimensions had a weak driver or a rough truth")


def numbered(families: list[str], count: int, first: int = 0) -> list[tuple[str, int]]:
    """The family and the seed of some problems. Consecutive numbers go through the families in turn."""
    return [(families[n % len(families)], n // len(families)) for n in range(first, first + count)]
