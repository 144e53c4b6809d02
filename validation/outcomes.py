"""What became of many solves with known answers: how often the error held, and whether that means anything."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import signal
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from scipy.stats import binom

import fdbsde

from .verdicts import ALLOWANCE, Row, Target

HEADER = ("cases", "no answer", "short of tol", "covered", "accurate enough", "worst miss / error")
NOTE = (
    "A case has no answer if the solver raised or gave no finite error. It is short of tol if the solver raised with a "
    "best result that missed the tolerance. Neither kind is covered, or counts among the answers. Of the answers, "
    "those are covered whose reported error is at least the true one; a sampled method's error is at 95%. The share "
    "that is accurate enough is of all cases. If it is under a half, errors may hold only by being wide, and the "
    "verdict is inconclusive. The worst miss includes the results that were short of tol."
)
# With fewer cases than this, no miss at all would say little of a share.
_LEAST_CASES = 30
# A share fails if a method that just met the criterion would do as badly less often than this.
_SIGNIFICANCE = 0.01


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table for a terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Raise TimeoutError after so much processor time."""

    def give_up(*_: object) -> None:
        raise TimeoutError(f"no answer in {seconds} s of processor time")

    handler = signal.signal(signal.SIGPROF, give_up)
    # The alarm repeats, since one that arrives inside a finalizer is lost.
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)


def attempt(problem: fdbsde.Problem, method: str, **options: Any) -> tuple[fdbsde.Solution | None, str]:
    """The result if it has a finite error, and the refusal if there was one. A missed tolerance gives both."""
    try:
        solution, refusal = fdbsde.solve(problem, method, **options), ""
    except fdbsde.ToleranceError as missed:
        solution, refusal = missed.solution, str(missed)
    except (fdbsde.SolverError, fdbsde.UnsupportedError) as failure:
        return None, str(failure)
    if not math.isfinite(solution.error):
        return None, refusal or f"the error is {solution.error}"
    return solution, refusal


def solved_row(
    label: str,
    problem: fdbsde.Problem,
    method: str,
    reference: Target,
    needed: float,
    remark: Callable[[fdbsde.Solution], str] = lambda _: "",
    **options: Any,
) -> Row:
    """One solve against a reference. A sampled error is widened to 99.9%."""
    found, refusal = attempt(problem, method, **options)
    if found is None:
        return Row(label, math.nan, math.inf, reference=reference, needed=needed, refusal=refusal)
    error = found.error * (ALLOWANCE if "sampling" in found.covers else 1)
    return Row(label, found.value, error, reference=reference, needed=needed, remark=remark(found), refusal=refusal)


def linear_part(problem: fdbsde.Problem) -> fdbsde.Problem:
    """The problem without a named driver's nonlinear term. A driver that is a formula is dropped whole."""
    driver: Any
    match problem.driver:
        case fdbsde.Linear() | fdbsde.Discount():
            return problem
        case fdbsde.Funding(lend=rate) | fdbsde.Margin(rate=rate):
            driver = fdbsde.Linear(rate=rate)
        case fdbsde.Coherent(rate=rate) | fdbsde.DefaultRisk(rate=rate):
            driver = fdbsde.Discount(rate=rate)
        case _:
            driver = 0
    return dataclasses.replace(problem, driver=driver)


class Outcome(NamedTuple):
    """Of a solve with a finite error. `miss` is the true error over the reported one, `accurate` whether the reported
    one is as small as the case needs, and `short` whether the solver refused it for missing the tolerance."""

    miss: float
    accurate: bool
    short: bool = False


class Tally:
    """Of some outcomes, with None where there was no answer."""

    def __init__(self, outcomes: Sequence[Outcome | None]) -> None:
        results = [each for each in outcomes if each is not None]
        answers = [each for each in results if not each.short]
        self.cases, self.answers = len(outcomes), len(answers)
        self.unanswered, self.short = len(outcomes) - len(results), len(results) - len(answers)
        self.covered = sum(each.miss <= 1 for each in answers)
        self.share_covered = self.covered / max(self.answers, 1)
        self.share_accurate = sum(each.accurate for each in answers) / max(self.cases, 1)
        self.worst_miss = max((each.miss for each in results), default=0.0)

    def cells(self) -> list[str]:
        """Under `HEADER`."""
        shares = (f"{self.share_covered:.1%}" if self.answers else "", f"{self.share_accurate:.1%}")
        return [str(self.cases), str(self.unanswered), str(self.short), *shares, f"{self.worst_miss:.2g}"]

    def criterion(self, name: str, least: float) -> Row:
        label = f"{name}: share of {self.answers} answers covered ({least} or more)"
        return _share(label, self.covered, self.answers, least, self._doubt)

    def answered_criterion(self, name: str, least: float) -> Row:
        label = f"{name}: share of {self.cases} cases with a result ({least} or more)"
        return _share(label, self.cases - self.unanswered, self.cases, least, self._doubt)

    def worst_criterion(self, name: str, most: float) -> Row:
        return _doubted(
            Row.between(f"{name}: worst miss / error (up to {most})", self.worst_miss, 0, most), self._doubt
        )

    @property
    def _doubt(self) -> str:
        """Why a criterion that is met proves little."""
        if self.answers < _LEAST_CASES:
            return "too few answers"
        return "" if self.share_accurate >= 0.5 else f"only {self.share_accurate:.0%} are accurate enough"


def _doubted(row: Row, doubt: str) -> Row:
    return dataclasses.replace(row, needed=0.0, remark=doubt) if doubt else row


def _share(label: str, successes: int, count: int, least: float, doubt: str) -> Row:
    share = successes / max(count, 1)
    if share < least and binom.cdf(successes, count, least) >= _SIGNIFICANCE:
        return Row(label, share, least - share, reference=Target(1, 1 - least + 1e-12), remark="below it, as by chance")
    return _doubted(Row.between(label, share, least, 1), doubt)
