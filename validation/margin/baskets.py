"""Table 6: calls on baskets."""

from __future__ import annotations

import fdbsde

from ..report import Report
from ..verdicts import Row, Target, printed
from . import published
from .problems import BASKET_REFERENCES, SPREAD, basket

MISPRINT = "Misprint: the paper misses the references for d = 2, 3 and 5 without margin, and d = 4 and 5 with it."


def row(spots: tuple[int, ...], with_margin: bool, solution: fdbsde.Solution, error: float) -> Row:
    label = f"d = {len(spots)}, R = {SPREAD * with_margin:g}, {solution.method}"
    reference = Target(BASKET_REFERENCES[spots][with_margin], 2e-4 if with_margin else 2e-5)
    return Row(label, solution.value, error, printed(published.TABLE_6[spots][with_margin]), reference, MISPRINT)


def run(report: Report) -> None:
    rows, deltas = [], []
    for spots in list(published.TABLE_6)[:2]:
        for with_margin in (False, True):
            solution = fdbsde.solve(basket(spots, SPREAD * with_margin), "fd", tol=1e-3 if report.quick else 1e-4)
            rows.append(row(spots, with_margin, solution, solution.error))
            deltas.append(f"{rows[-1].label}: {solution.delta.round(4).tolist()}")
    note = f'The paper\'s "deltas" are not derivatives in the spots. Ours are: {"; ".join(deltas)}.'
    report.table("margin-table-6", "Table 6: basket calls by finite differences", rows, note)
