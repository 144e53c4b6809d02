"""Tables 1 to 6 at the paper's sizes, and the values that it takes for true."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import fdbsde

from ..report import Report
from ..verdicts import ALLOWANCE, SCORE_95, SCORE_999, OwnError, Row, Target, needed_accuracy, printed
from . import published
from .references import driverless, needed, truth
from .runs import Measured, Run, measured

_PUT = "geometric-put-20"
# To confirm one of the paper's numbers, our run must be good to this share of it.
_CONFIRMING_SHARE = 0.05
_NOTE = (
    "Each row is the paper's estimator of that name, run here at the paper's size. Such an estimator is biased, so a "
    "row judges only the paper's number. Our errors are of sampling, at 99.9%, and the paper's are at 95%."
)


class _OnPaper(Row):
    """A row that judges only the paper's number, since ours is not the answer of a solve."""

    @property
    def verdict(self) -> str:
        return ""


class _Table(NamedTuple):
    """`run` gives the sizes for a power of two. With `twice`, the paper's own regression is run too, for its bias."""

    numbers: dict[int, tuple[float, float, float, float]]
    run: Callable[[int], Run]
    twice: bool


_TABLES = {
    1: _Table(published.TABLE_1, lambda power: Run("allen-cahn-100", 0.3, 16, 2**power, 16), True),
    2: _Table(published.TABLE_2, lambda power: Run("allen-cahn-100", 1.0, 32, 2**power, 64), True),
    3: _Table(published.TABLE_3, lambda power: Run("burgers-100", 0.2, 64, 2**power, 32), False),
    4: _Table(published.TABLE_4, lambda power: Run("burgers-100", 0.2, 2**power, 2048, 32), False),
    5: _Table(published.TABLE_5, lambda power: Run("reaction-diffusion-100", 0.5, 1024, 2**power, 8), True),
}


def _rerun(label: str, run: Run, found: list[Measured], estimator: str, number: float, deviation: float) -> Row:
    """Of the first of some runs. The largest of their biases is granted to the paper."""
    reference, ours = truth(run.example, run.maturity), found[0]
    bias = max(abs(getattr(each, estimator) - reference.value) for each in found)
    own_error = OwnError(
        (SCORE_999 - SCORE_95) * deviation + bias, "its sampling error at 99.9%, and the bias that this size gives here"
    )
    return _OnPaper(
        f"{label}, {estimator}", getattr(ours, estimator), ALLOWANCE * getattr(ours, f"{estimator}_error"),
        Target(number, SCORE_95 * deviation), reference,
        needed=_CONFIRMING_SHARE * reference.value, own_error=own_error,
        misprint=published.MISPRINTS.get((run.example, run.paths, run.inner, estimator), ""),
        remark=f"{ours.core_seconds:.0f} core seconds",
    )  # fmt: skip


def _rows(report: Report, table: _Table) -> Iterator[Row]:
    for power in list(table.numbers)[-1:] if report.quick else table.numbers:
        run, numbers = table.run(power), table.numbers[power]
        found = measured(report, [run, run._replace(as_published=True)] if table.twice else [run])
        label = f"{run.paths} outer and {run.inner} inner paths"
        yield _rerun(label, run, found, "learned", *numbers[:2])
        yield _rerun(label, run, found, "simulated", *numbers[2:])


def _put_rows(report: Report) -> Iterator[Row]:
    for column, maturity in enumerate((0.5,) if report.quick else (0.5, 1.0, 2.0)):
        for (adjusted, controlled), numbers in published.TABLE_6.items():
            run = Run(_PUT, maturity, 2048, 4096, round(8 * maturity), True, adjusted, 3 if controlled else None)
            switches = " and ".join(["variance adjustment"] * adjusted + ["bias control"] * controlled)
            yield _rerun(f"T = {maturity:g}, {switches}", run, measured(report, [run]), "simulated", *numbers[column])


def _default_row(quick: bool, example: str, maturity: float) -> Row:
    problem = Run(example, maturity, 0, 0, round(8 * maturity)).problem()
    sizes: dict[str, Any] = {"steps": 4, "inner": 128, "budget": 1} if quick else {}
    found = fdbsde.solve(problem, "nested", seed=1, **sizes)
    return Row(
        f"{example}, T = {maturity:g}", found.value, math.inf if found.omits else ALLOWANCE * found.error,
        reference=truth(example, maturity), needed=needed(example, maturity),
        remark=f"{driverless(example, maturity):.5g} without the driver",
    )  # fmt: skip


def _benchmark_row(example: str, maturity: float) -> Row:
    reference, quoted = truth(example, maturity), printed(published.BENCHMARKS[example, maturity])
    return _OnPaper(
        f"{example}, T = {maturity:g}", reference.value, reference.slack, quoted, reference,
        needed=needed_accuracy(reference.value), misprint=published.UNDISCOUNTED * (example == _PUT),
    )  # fmt: skip


def run(report: Report) -> None:
    examples = [
        *published.BENCHMARKS,
        ("hjb-100", 1.0),
        ("allen-cahn-strong-100", 0.3),
        ("quadratic-gradient-100", 1.0),
    ]
    cases = [(report.quick, *each) for each in examples[: 2 if report.quick else None]]
    rows = report.rows("nested-defaults", _default_row, cases)
    report.table("nested-defaults", "Nested learning at its default settings", rows, "Errors are whole, and at 99.9%.")
    rows = [_benchmark_row(*each) for each in list(published.BENCHMARKS)[: 2 if report.quick else None]]
    report.table("nested-benchmarks", "The values that the paper takes for true, beside our references", rows)
    note = _NOTE + " This quick run has far fewer paths than the rows say." * report.quick
    for number, table in _TABLES.items():
        example, maturity, *_ = table.run(0)
        title = f"Nested learning, Table {number}: {example}, T = {maturity:g}"
        report.table(f"nested-table-{number}", title, list(_rows(report, table)), note)
    note += " The regression is the paper's, and bias control is a horizon of three steps."
    report.table("nested-table-6", "Nested learning, Table 6: the geometric put", list(_put_rows(report)), note)
