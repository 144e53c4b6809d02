"""`xva` on one random netting set, and what many such trials show."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import fdbsde

from ..outcomes import time_limit
from .families import Truth, known

SUMMARY = (
    "sets",
    "numbers",
    "covered",
    "worst miss / error",
    "in median",
    "reported / true",
    "error / peak",
    "success",
    "seconds",
)
# A run that takes more processor time counts as a failure.
_MOST_SECONDS = 300
# A number is not judged if it and its truth are both this near 0, beyond the truth's uncertainty.
_LEAST_SIZE = 1e-6
# A truth says how wide an error is only if its own uncertainty is at most this share of that error.
_MOST_UNCERTAINTY = 0.1


class Number(NamedTuple):
    quantity: str
    value: float
    error: float
    truth: float
    uncertainty: float
    peak: float

    @property
    def miss(self) -> float:
        """The distance from the truth, less the truth's uncertainty, over the reported error."""
        return max(abs(self.value - self.truth) - self.uncertainty, 0) / max(self.error, 1e-300)


class Trial(NamedTuple):
    """One run. `status` is the result's, or "refused" or "failed", and then `message` says why."""

    family: str
    seed: int
    status: str
    seconds: float
    message: str
    numbers: list[Number]

    def faults(self) -> list[str]:
        """The refusal or the failure, or else each miss."""
        if self.message:
            return [f"{self.status}: {self.message}"]
        return [
            f"{each.quantity} is {each.value:.6g} ± {each.error:.2g} for {each.truth:.6g} ± {each.uncertainty:.1g}, "
            f"a miss of {each.miss:.3g} errors"
            for each in self.numbers
            if each.miss > 1
        ]


def _numbers(result: Any, truths: dict[str, Truth]) -> Iterator[Number]:
    for name, truth in truths.items():
        total = name.removesuffix(" by trade")
        figures = [getattr(result, name)] if name == total else [each[total] for each in result.trades]
        values, errors = (np.ravel([each[key] for each in figures]) for key in ("value", "error"))
        if not np.isfinite([values, errors]).all():
            raise ArithmeticError(f"{name} is {values} ± {errors}")
        for entry in zip(values, errors, truth.values.ravel(), truth.uncertainties.ravel(), strict=True):
            number = Number._make([name, *map(float, entry), truth.peak])
            if max(abs(number.value), abs(number.truth)) > _LEAST_SIZE + number.uncertainty:
                yield number


def trial(family: str, seed: int) -> Trial:
    started = time.perf_counter()
    try:
        case, truths = known(family, seed)
        options: dict[str, Any] = {"allocate": True} if case.allocate else {}
        started = time.perf_counter()
        with time_limit(_MOST_SECONDS):
            result = fdbsde.xva(case.portfolio(), seed=seed, **options)
        status, message, numbers = str(result.status), "", list(_numbers(result, truths))
    except Exception as raised:  # Whatever it is, the other sets are still to be run.
        status = "refused" if isinstance(raised, fdbsde.UnsupportedError) else "failed"
        message, numbers = f"{type(raised).__name__}: {raised}", []
    return Trial(family, seed, status, time.perf_counter() - started, message, numbers)


def width_ratios(numbers: Sequence[Number]) -> list[float]:
    """The reported error over the true one, for the numbers whose truth is certain enough to tell."""
    certain = [each for each in numbers if each.uncertainty <= _MOST_UNCERTAINTY * each.error]
    return [each.error / max(abs(each.value - each.truth), 1e-300) for each in certain]


def _median(values: Sequence[float], form: str) -> str:
    return format(statistics.median(values), form) if values else ""


def _summary(trials: Sequence[Trial]) -> list[str]:
    """The cells under `SUMMARY`."""
    numbers = [number for each in trials for number in each.numbers]
    misses, ratios = np.array([each.miss for each in numbers]), width_ratios(numbers)
    return [
        str(len(trials)),
        str(len(numbers)),
        *([f"{np.mean(misses <= 1):.1%}", f"{misses.max():.2g}"] if numbers else ["", ""]),
        str(len(ratios)),
        _median(ratios, ".2g"),
        _median([each.error / each.peak for each in numbers if each.peak], ".2%"),
        f"{np.mean([each.status == 'success' for each in trials]):.0%}",
        _median([each.seconds for each in trials if not each.message], ".2g"),
    ]


def by_family(trials: Sequence[Trial]) -> list[list[str]]:
    families = dict.fromkeys(each.family for each in trials)
    rows = [[name, *_summary([each for each in trials if each.family == name])] for name in families]
    return [*rows, ["all", *_summary(trials)]]


def by_quantity(trials: Sequence[Trial]) -> list[list[str]]:
    """Each quantity's numbers, and the runs that gave them."""
    rows = []
    for name in sorted({number.quantity for each in trials for number in each.numbers}):
        kept = [each._replace(numbers=[one for one in each.numbers if one.quantity == name]) for each in trials]
        rows.append([name, *_summary([each for each in kept if each.numbers])])
    return rows
