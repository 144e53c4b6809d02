"""Seeded random problems in 1 to 100 dimensions, whose values come from finite differences, quadrature or ODEs.

Tune a method on `TUNING` only. `HELD_OUT` is for the report, which is worth less once a method has been fitted to it.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdbsde import Problem

from . import cole_hopf, lines, pairs, riccati, ridges, square_roots, sums, worst_of
from .payoffs import payoff_sample
from .truths import Known, Random

# As shares of the scale.
LEAST_EFFECT, MOST_TRUTH_ERROR = 0.03, 5e-4
_ATTEMPTS = 50


class Family(NamedTuple):
    build: Callable[[Random, int], Known]
    least_dimensions: int = 1
    most_dimensions: int = 100


class Case(NamedTuple):
    """`scale` is the larger of the value's size and the standard deviation of the terminal payoff. `effect` is what
    the driver's nonlinear part adds to the value."""

    family: str
    label: str
    problem: Problem
    truth: float
    truth_error: float
    scale: float
    effect: float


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
}
# These try the steps rather than the fit. Only `regression` takes them all.
STEPS = {
    "root-sum": Family(square_roots.root_sum, most_dimensions=30),
    "affine-factors": Family(square_roots.affine_factors, most_dimensions=12),
    "worst-of": Family(worst_of.worst_of, least_dimensions=2),
    "worst-of-pairs": Family(worst_of.worst_of_pairs, least_dimensions=2, most_dimensions=40),
}
FAMILIES = TUNING | HELD_OUT | STEPS


def own_seed(family: str, seed: int) -> int:
    """A number that differs between families, and is the same in every process."""
    return zlib.crc32(f"{family} {seed}".encode())


def _dimension(random: Random, seed: int, least: int, most: int) -> int:
    """Log-uniform, but of every twelve seeds one has the most dimensions and one half as many."""
    drawn = int(least * ((most + 1) / least) ** random.random())
    return {3: max(most // 2, least), 7: most}.get(seed % 12, drawn)


def draw(family: str, seed: int, most_dimensions: int = 100) -> Case:
    build, least, most = FAMILIES[family]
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
            return Case(family, label, problem, truth.value, truth.error, scale, truth.effect)
    raise RuntimeError(f"{_ATTEMPTS} draws of {family} in {d} dimensions had a weak driver or a rough truth")


def numbered(families: list[str], count: int, first: int = 0) -> list[tuple[str, int]]:
    """The family and the seed of some problems. Consecutive numbers go through the families in turn."""
    return [(families[n % len(families)], n // len(families)) for n in range(first, first + count)]
