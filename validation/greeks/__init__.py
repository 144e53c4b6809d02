"""Do the errors of Greeks and sensitivities hold the truth? Random problems whose closed forms are differentiated.

`python -m validation greeks` reports on all methods. `python -m validation.greeks` runs one, and lists its misses.
"""

from __future__ import annotations

from ..report import Report
from . import buckets, fd, lattice, risk, sampled
from .readings import SUMMARY, Reading, by_quantity, summary, tally

# For each method: how many problems, and the least share of its numbers that must be covered.
METHODS = {"fd": (560, 0.98), "lattice": (360, 0.98), **dict.fromkeys(sampled.METHODS, (60, 0.93))}


def trial(seed: int, method: str) -> list[Reading]:
    on_grids = {"fd": fd.readings, "buckets": buckets.readings, "lattice": lattice.readings}
    return on_grids[method](seed) if method in on_grids else sampled.readings(seed, method)


def run(report: Report) -> None:
    rows, cells = [], []
    for method, (count, least) in METHODS.items():
        trials = report.rows("greeks", trial, [(seed, method) for seed in range(report.count(count, quick=3))])
        for quantity, found in by_quantity([Reading(*each) for one in trials for each in one]).items():
            cells.append([method, str(sum(map(bool, trials))), quantity, *summary(found)])
            rows.append(report.coverage(method, f"Greeks: {quantity}", tally(found), least))
    note = "Each entry of a Greek is one case. It is accurate enough if its error is within a tenth of its size."
    report.plain_table("greeks", "Against closed forms", ["method", "problems", "quantity", *SUMMARY], cells, note)
    report.table("greeks-criteria", "The criteria", [*rows, *risk.run(report)])
