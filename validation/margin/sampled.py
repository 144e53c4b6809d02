"""The paper's Monte Carlo methods on the contracts of its Tables 1-5, against independent values."""

from __future__ import annotations

from typing import Any

import fdbsde

from ..outcomes import solved_row
from ..report import Report
from ..verdicts import ALLOWANCE, Row, Target, needed_accuracy
from . import published, references
from .problems import closed_form, contract

_NOTE = "Our errors are shown at 99.9%. The paper's intervals are judged in the tables above, by finite differences."


def _price(kind: str, strike: int, rule: str, method: str, paper: str, quick: bool) -> Row:
    """It asks for half the accuracy that the row needs, which leaves room to widen the error to 99.9%."""
    reference = (references.exogenous if rule == "exogenous" else references.gaussian)(kind, strike)[0]
    needed = needed_accuracy(reference.value, closed_form(kind, strike, spread=0)[0])
    return solved_row(
        f"{kind}, K = {strike}",
        contract(kind, strike, rule),
        method,
        reference,
        needed,
        remark=lambda found: f"delta {found.delta[0]:.4f}; the paper has {paper}",
        tol=0.06 if quick else 0.55 * needed,
        seed=strike,
    )


def _cost(kind: str, strike: int, quick: bool) -> Row:
    """With its sizes given, a solve leaves out the error of its steps. The change from half as many stands for it."""
    coarse, fine = (
        fdbsde.solve(contract(kind, strike), "stratified", seed=strike, steps=steps, paths=2**15).diagnostics
        for steps in ((8, 16) if quick else (25, 50))
    )
    error = ALLOWANCE * fine["driver_part_error"] + abs(fine["driver_part"] - coarse["driver_part"])
    cost = closed_form(kind, strike)[0] - closed_form(kind, strike, spread=0)[0]
    keys: dict[str, Any] = {
        "reference": Target(cost, 0),
        "remark": f"the paper has {published.TABLE_4[kind, strike][2]}",
    }
    return Row(f"{kind}, K = {strike}", fine["driver_part"], error, needed=needed_accuracy(cost, 0), **keys)


def run(report: Report) -> None:
    few, quick = slice(3, 4) if report.quick else slice(None), report.quick
    cases: list[Any]
    for number, (kind, table) in enumerate(published.BY_KIND.items(), 1):
        cases = [(kind, K, "gaussian", "stratified", " and ".join(row[-2:]), quick) for K, row in table.items()]
        title = f"Table {number}: {kind} options by stratified regression"
        report.table(f"margin-table-{number}-srmdp", title, report.rows("prices", _price, cases[few]), _NOTE)
    cases = [(*key, quick) for key in published.TABLE_4]
    title = "Table 4: the cost of margin, by stratified regression on the difference equation"
    report.table("margin-table-4-srmdp", title, report.rows("costs", _cost, cases[few]), _NOTE)
    cases = [(*key, "exogenous", "linearised", " and ".join(row[2:]), quick) for key, row in published.TABLE_5.items()]
    title = "Table 5: the linearised nested estimator"
    report.table("margin-table-5-nested", title, report.rows("prices", _price, cases[few]), _NOTE)
