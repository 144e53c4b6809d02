"""Abbas-Turki, Diallo and Pages (2020): Tables 1 to 6 and Figures 6 to 15."""

from ..report import Report
from . import figures, margin, tables


def run(report: Report) -> None:
    tables.run(report)
    figures.run(report)
    margin.run(report)
