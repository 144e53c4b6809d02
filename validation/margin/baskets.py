"""Table 6: calls on baskets."""

from __future__ import annotations

import dataclasses

import fdbsde

from ..outcomes import linear_part, solved_row
from ..report import Report
from ..verdicts import Row, needed_accuracy, printed
from . import own_errors, published
from .problems import SPREAD, basket
from .references import basket_price

_NOTE = (
    "Each of the paper's intervals is judged once, by our most accurate method. The reference is a quadrature, and "
    'with margin a bracket between two. Sampling errors are shown at 99.9%. The paper\'s "deltas" are not derivatives '
    "in the spots; ours are in the remarks."
)


def _row(spots: tuple[int, ...], with_margin: bool, method: str, tol: float, judges_paper: bool) -> Row:
    reference, free = basket_price(spots, with_margin), basket_price(spots, False).value
    row = solved_row(
        f"d = {len(spots)}, R = {SPREAD * with_margin:g}, {method}",
        basket(spots) if with_margin else linear_part(basket(spots)),
        method,
        reference,
        needed_accuracy(reference.value, free if with_margin else None),
        remark=_deltas,
        tol=tol,
        seed=len(spots),
    )
    if not judges_paper:
        return row
    text = published.TABLE_6[spots][with_margin]
    return dataclasses.replace(row, paper=printed(text), own_error=own_errors.of_interval(text, reference.value - free))


def _deltas(solution: fdbsde.Solution) -> str:
    return f"delta {solution.delta.round(4).tolist()}"


def run(report: Report) -> None:
    cases, looser = [], 10 if report.quick else 1
    for spots in list(published.TABLE_6)[: 1 if report.quick else None]:
        on_grid = len(spots) <= 3
        cases += [(spots, with_margin, "fd", 1e-4 * looser, True) for with_margin in (False, True) if on_grid]
        cases += [
            (spots, False, "linearised", 5e-4 * looser, not on_grid),
            (spots, True, "regression", 1.5e-3 * looser, not on_grid),
            (spots, True, "stratified", 0.02 * looser, False),
        ]
    report.table("margin-table-6", "Table 6: basket calls", report.rows("baskets", _row, cases), _NOTE)
