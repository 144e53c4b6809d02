"""Tables of our numbers beside published ones, with a verdict on each row, and the figures that go with them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from fdbsde.output.tables import csv_text, write_whole
from fdbsde.runtime.cluster import bound, distribute
from fdbsde.studies.journal import Journal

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


def _plain_row(row: Callable[..., Any], case: tuple[Any, ...]) -> Any:
    return asdict(found) if isinstance(found := row(*case), Row) else found


def _row_from(fields: dict[str, Any]) -> Row:
    targets: dict[str, Any] = {key: Target(**fields[key]) for key in ("paper", "reference") if fields[key]}
    return Row(**fields | targets)


class Report:
    """Writes each table as CSV and Markdown, and each figure as PNG, into one folder.

    Finished rows and parts stay in a journal there until `finish`, so that an interrupted run resumes.
    """

    def __init__(self, folder: Path, quick: bool, scheduler: Any = None) -> None:
        self.folder, self.quick, self.scheduler = folder, quick, scheduler
        self.disagreements: list[str] = []
        self.items: list[dict[str, Any]] = []
        folder.mkdir(parents=True, exist_ok=True)
        self._journal = folder / "unfinished.jsonl"

    def rows(self, name: str, row: Callable[..., Any], cases: Sequence[tuple[Any, ...]]) -> list[Any]:
        """`row(*case)` for each case: a `Row`, or what JSON can hold."""

        def compute(missing: list[tuple[Any, ...]]) -> Iterator[Any]:
            if self.scheduler is None:  # One at a time, since each row uses all cores.
                return (_plain_row(row, case) for case in missing)
            return distribute(self.scheduler, bound(_plain_row, row), missing)

        found = Journal(self._journal, (name, self.quick)).rows(cases, compute)
        return [_row_from(each) if isinstance(each, dict) else each for each in found]

    def part(self, name: str, run: Callable[[Report], None]) -> None:
        """Run a part, unless an interrupted run has left its files."""

        def compute(missing: list[str]) -> Iterator[Any]:
            run(own := Report(self.folder, self.quick, self.scheduler))
            yield own.items, own.disagreements

        ((items, disagreements),) = Journal(self._journal, ("part", self.quick)).rows([name], compute)
        self.items += [item | {"part": name} for item in items]
        self.disagreements += disagreements

    def finish(self) -> None:
        self._journal.unlink(missing_ok=True)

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
        csv_text([header, *cells], self.folder / f"{name}.csv")
        self.items.append({"title": title, "header": header, "cells": cells, "note": note})
        lines = [header, ["---"] * len(header), *cells]
        body = "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)
        write_whole(self.folder / f"{name}.md", f"# {title}\n\n{body}\n\n{note}".rstrip() + "\n")

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=130)
        self.items.append({"figure": f"{name}.png"})
        print(f"  {name}.png")
