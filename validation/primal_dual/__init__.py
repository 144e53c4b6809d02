"""Bender, Schweizer and Zhuo (2014): Figure 1 and Tables 1 to 3, with their bases and sample sizes."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from matplotlib.figure import Figure

from ..report import Report
from ..verdicts import REPRODUCED, SCORE_95, SCORE_999, WITHIN_OWN_ERROR, Row, Target, needed_accuracy
from . import published
from .bases import SPOT, D
from .runs import SPREAD, WORST, Measured, Run, measured

_LEND = 0.01
_NOTE = (
    "Each interval runs from the lower estimate less 1.96 standard errors to the upper one plus as many. It holds the "
    "value of the scheme with n steps, so ours agrees if the two meet. The paper's row is reproduced if each of its "
    "two estimates is within the joint sampling error of ours, at 99.9%. If only the intervals meet, the difference is "
    "within its own error."
)


@dataclasses.dataclass(frozen=True)
class _Interval(Row):
    same_estimates: bool = False

    @property
    def finding(self) -> str:
        """Intervals can meet whose ends are far apart."""
        found = super().finding
        return WITHIN_OWN_ERROR if found == REPRODUCED and not self.same_estimates else found


def _linear_value(run: Run) -> float:
    """By quadrature: the European spread with only the lending rate, or the claim without default."""
    claim, rate = (dataclasses.replace(SPREAD, drift=_LEND), _LEND) if run.thirds is None else (WORST, WORST.drift)
    return math.exp(-rate * claim.maturity) * float(claim.expected(claim.maturity, np.full((D, 1), SPOT))[0, 0])


def _row(label: str, run: Run, found: Measured, theirs: published.Estimates) -> Row:
    low, high = theirs[0] - SCORE_95 * theirs[2], theirs[1] + SCORE_95 * theirs[3]
    ours = f"{found.lower:.4f} ({found.lower_error:.4f}) to {found.upper:.4f} ({found.upper_error:.4f})"
    same = all(abs(found[k] - theirs[k]) <= SCORE_999 * math.hypot(found[k + 2], theirs[k + 2]) for k in range(2))
    return _Interval(
        f"{label}, n = {run.steps}", found.value, found.error, Target((low + high) / 2, (high - low) / 2),
        needed=needed_accuracy((low + high) / 2, _linear_value(run)), same_estimates=same,
        remark=f"{ours}, {2 * found.error / (high - low):.2f} of their width; {found.core_seconds:.0f} core seconds",
    )  # fmt: skip


def _table(report: Report, name: str, title: str, cases: list[tuple[str, Run, list[published.Estimates]]]) -> None:
    """Each case is a run with 40 steps, and the paper's estimates for each number of steps."""
    rows = []
    for label, run, estimates in cases:
        for steps, theirs in zip(published.STEPS[: 1 if report.quick else None], estimates, strict=False):
            (found,) = measured(report, [sized := run._replace(steps=steps)])
            rows.append(_row(label, sized, found, theirs))
    note = _NOTE + " This quick run has far fewer paths than the paper." * report.quick
    report.table(f"primal-dual-{name}", f"Bender, Schweizer and Zhuo (2014), {title}", rows, note)


def _figure_1(report: Report) -> None:
    counts = (10, 30) if report.quick else (100, 200, 400, 700, 1000)
    axes = (figure := Figure(figsize=(6.5, 4), layout="constrained")).subplots()
    for control, label in ((False, "upper, no inner control variate"), (True, "upper, with it")):
        found = measured(report, [Run(40, 2000, inner, "MB", 1000, 7, control=control) for inner in counts])
        axes.plot(counts, [each.upper for each in found], "o-", label=label)
    axes.plot(counts, [each.lower for each in found], "o-", label="lower")
    axes.set(xlabel="inner paths", ylabel="estimate", title="Figure 1: the spread with two interest rates, n = 40")
    axes.legend()
    report.figure("primal-dual-figure-1", figure)


def run(report: Report) -> None:
    fits = [
        (f"{scheme}{' Bermudan' * (functions == 6)}, {paths} paths, {functions} functions",
         Run(40, 10_000, 100, scheme, paths, functions), estimates)
        for (scheme, paths, functions), estimates in published.TABLE_1.items()
        if paths <= 10**4 or not report.quick
    ]  # fmt: skip
    _table(report, "table-1", "Table 1: two interest rates", fits)
    # Its widths and standard errors show that this table was made without the inner control variates.
    recoveries = [
        (f"recovery {thirds}/3", Run(40, 4000, 1000, "LGW", 100_000, thirds=thirds, control=False), estimates)
        for thirds, estimates in published.TABLE_2.items()
    ]
    _table(report, "table-2", "Table 2: default risk", recoveries)
    envelopes = [
        (kind, Run(40, 1000, 1000, "MB", 1000, 7, envelope=kind), estimates)
        for kind, estimates in published.TABLE_3.items()
    ]
    _table(report, "table-3", "Table 3: generic envelopes", envelopes)
    _figure_1(report)
    if not report.quick:
        own = "our own basis", Run(40, 2**13, 400, "ours", 2**19), published.TABLE_1["MB", 1000, 7][:1]
        _table(report, "own-basis", "their narrowest interval beside that from our own basis", [own])
