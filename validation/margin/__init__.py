"""Agarwal, De Marco, Gobet, Lopez-Salas, Noubiagain and Zhou (2018): the cost of margin."""

from ..report import Report
from . import baskets, line, rates, sampled


def run(report: Report) -> None:
    line.run(report)
    rates.run(report)
    baskets.run(report)
    sampled.run(report)
