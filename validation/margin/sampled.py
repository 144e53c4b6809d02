"""The Monte Carlo columns of Tables 1-6. Each row is judged against the paper's interval and an independent value."""

from __future__ import annotations

import dataclasses
from typing import Any

import fdbsde

from ..report import Report
from ..verdicts import ALLOWANCE, Row, Target, printed
from . import baskets, published
from .line import exogenous_reference, solved
from .problems import RATE, basket, closed_form, contract

_MISPRINT = "The paper's 95% interval misses the reference, as about one in twenty would, or more with a biased scheme."
_NOTE = "Our errors are shown at 99.9%. The paper's intervals for deltas are not compared, as ours carry no error."


def _row(label: str, value: float, error: float, paper: str, reference: Target) -> Row:
    return Row(label, value, error * ALLOWANCE, printed(paper), reference, _MISPRINT)


def _few(report: Report, entries: Any) -> list[Any]:
    return list(entries)[3:4] if report.quick else list(entries)


def _stratified(report: Report) -> None:
    for number, kind, table in (
        (1, "call", published.TABLE_1),
        (2, "put", published.TABLE_2),
        (3, "butterfly", published.TABLE_3),
    ):
        rows = []
        for strike, paper in _few(report, table.items()):
            found = fdbsde.solve(contract(kind, strike), "stratified", seed=strike, tol=0.06 if report.quick else 0.004)
            truth = solved(kind, strike)
            label = f"K = {strike}, SRMDP (delta {found.delta[0]:.4f}; the paper's {paper[-1]})"
            rows.append(_row(label, found.value, found.error, paper[-2], Target(truth.value, truth.error)))
        report.table(
            f"margin-table-{number}-srmdp", f"Table {number}: {kind} options by stratified regression", rows, _NOTE
        )


def _difference(report: Report) -> None:
    rows = []
    for (kind, strike), paper in _few(report, published.TABLE_4.items()):
        found = fdbsde.solve(
            contract(kind, strike), "stratified", seed=strike, steps=16 if report.quick else 50, paths=2**17
        )
        # The sizes are given, so the error leaves out that of the steps, which is about 1 / steps of the cost.
        cost = closed_form(kind, strike)[0] - closed_form(kind, strike, spread=0)[0]
        part, error = (found.diagnostics[key] for key in ("driver_part", "driver_part_error"))
        rows.append(
            _row(f"{kind}, K = {strike}", part, error, paper[2], Target(cost, cost / found.diagnostics["steps"]))
        )
    report.table("margin-table-4", "Table 4: the cost of margin, from the difference equation", rows, _NOTE)


def _nested(report: Report) -> None:
    rows = []
    for (kind, strike), paper in _few(report, published.TABLE_5.items()):
        found = fdbsde.solve(
            contract(kind, strike, "exogenous"), "linearised", seed=strike, tol=0.01 if report.quick else 0.001
        )
        label = f"{kind}, K = {strike} (delta {found.delta[0]:.4f}; the paper's {paper[3]})"
        rows.append(_row(label, found.value, found.error, paper[2], exogenous_reference(kind, strike)[0]))
    report.table("margin-table-5-nested", "Table 5: the linearised nested estimator", rows, _NOTE)


def _baskets(report: Report) -> None:
    rows = []
    for spots in list(published.TABLE_6)[: 1 if report.quick else None]:
        for with_margin, method, tol in (
            (False, "linearised", 0.001),
            (True, "stratified", 0.01),
            (True, "regression", 0.003),
        ):
            problem = (
                basket(spots) if with_margin else dataclasses.replace(basket(spots), driver=fdbsde.Linear(rate=RATE))
            )
            found = fdbsde.solve(problem, method, seed=len(spots), tol=0.06 if report.quick else tol)
            rows.append(baskets.row(spots, with_margin, found, found.error * ALLOWANCE))
    report.table("margin-table-6-sampled", "Table 6: basket calls by Monte Carlo", rows, _NOTE)


def run(report: Report) -> None:
    _stratified(report)
    _difference(report)
    _nested(report)
    _baskets(report)
