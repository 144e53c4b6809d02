"""Tables of our numbers beside published ones, with a verdict on each row, and the figures that go with them."""

from __future__ import annotations

import csv
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.figure import Figure

Result = TypeVar("Result")
AGREES, MISPRINT, DISAGREES = "agrees", "misprint", "DISAGREES"


@dataclass(frozen=True)
class Target:
    """A number to compare with, good to `slack`."""

    value: float
    slack: float

    def meets(self, value: float, error: float) -> bool:
        return abs(value - self.value) <= error + self.slack


def printed(text: str) -> Target:
    """A number as printed, good to half its last digit; or an interval, as in "[1.51, 1.53]"."""
    if text.startswith("["):
        low, high = (printed(part.strip()) for part in text[1:-1].split(","))
        return Target((low.value + high.value) / 2, (high.value - low.value) / 2 + low.slack)
    return Target(float(text), 0.5 * 10.0 ** -len(text.partition(".")[2]))


@dataclass(frozen=True)
class Row:
    """Our value against the paper's. Where the paper is known to be wrong, `misprint` says how, and `reference` holds
    an independent value that ours must meet. A row with no published number is judged by its reference alone."""

    label: str
    ours: float
    error: float
    paper: Target | None = None
    reference: Target | None = None
    misprint: str = ""

    @property
    def verdict(self) -> str:
        if self.reference is not None and not self.reference.meets(self.ours, self.error):
            return DISAGREES
        if self.paper is None:
            return AGREES if self.reference is not None else ""
        if self.paper.meets(self.ours, self.error):
            return AGREES
        return MISPRINT if self.misprint and self.reference is not None else DISAGREES

    def cells(self) -> list[str]:
        against = self.paper or self.reference
        return [
            self.label,
            f"{self.ours:.8g}",
            f"{self.error:.1e}" if math.isfinite(self.error) and self.error else "",
            f"{self.paper.value:.8g}" if self.paper else "",
            f"{self.reference.value:.8g}" if self.reference else "",
            f"{self.ours - against.value:+.1e}" if against else "",
            self.verdict,
        ]


class Report:
    """Writes each table as CSV and Markdown, and each figure as PNG, into one folder."""

    def __init__(self, folder: Path, quick: bool) -> None:
        self.folder, self.quick = folder, quick
        self.disagreements: list[str] = []
        folder.mkdir(parents=True, exist_ok=True)

    def rows(self, name: str, row: Callable[..., Result], cases: Sequence[tuple[Any, ...]]) -> list[Result]:
        """`row(*case)` for each case."""
        return [row(*case) for case in cases]

    def table(self, name: str, title: str, rows: Sequence[Row], note: str = "") -> None:
        header = ["quantity", "ours", "error", "paper", "reference", "difference", "verdict"]
        misprints = dict.fromkeys(row.misprint for row in rows if row.verdict == MISPRINT)
        self.plain_table(
            name, title, header, [row.cells() for row in rows], "\n\n".join(filter(None, [note, *misprints]))
        )
        verdicts = [row.verdict for row in rows]
        print(f"  {name}: " + ", ".join(f"{verdicts.count(kind)} {kind}" for kind in dict.fromkeys(verdicts) if kind))
        self.disagreements += [f"{name}: {' '.join(row.cells())}" for row in rows if row.verdict == DISAGREES]

    def plain_table(self, name: str, title: str, header: list[str], cells: list[list[str]], note: str = "") -> None:
        with (self.folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([header, *cells])
        lines = [header, ["---"] * len(header), *cells]
        body = "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)
        (self.folder / f"{name}.md").write_text(f"# {title}\n\n{body}\n\n{note}".rstrip() + "\n", encoding="utf-8")

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=130)
        print(f"  {name}.png")
