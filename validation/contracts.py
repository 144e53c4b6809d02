"""Contracts: each term against its exact value, and random combinations of them against `fd`."""

from __future__ import annotations

from .hard import judge
from .report import Report

# No constant was set on these seeds.
FIRST_SEED = 30_000
# A title, the set of problems, the method, and how many problems at full size and in a quick run.
_RUNS = (
    ("contracts on a line", "contracts", "fd", 1000, 11),
    ("contracts on a line", "contracts", "lattice", 500, 11),
    ("contracts in a plane", "planes", "fd", 440, 11),
    ("contracts with many dates", "dates", "fd", 200, 5),
    ("control and jumps", "control", "fd", 300, 11),
    ("terms in combination, against fd", "mixed", "lattice", 120, 6),
    ("terms in combination, against fd", "combined", "regression", 60, 3),
)


def run(report: Report) -> None:
    rows = []
    for title, among, method, count, quick in _RUNS:
        rows += judge(report, title, among, method, range(FIRST_SEED, FIRST_SEED + report.count(count, quick)))
    report.table("contracts-criteria", "The criteria", rows)
