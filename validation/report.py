"""Tables of our numbers beside published ones, with a verdict on each row, and the figures that go with them."""

from __future__ import annotations

import datetime
import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from fdbsde.output.files import write_whole
from fdbsde.output.tables import csv_text
from fdbsde.runtime.cluster import bound, distribute
from fdbsde.studies.journal import Journal

from .outcomes import Tally
from .verdicts import DISAGREES, Row


def _plain_row(row: Callable[..., Any], case: tuple[Any, ...]) -> Any:
    return asdict(found) if isinstance(found := row(*case), Row) else found


def _counted(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {kind}" for kind, count in counts.items())


class Report:
    """Writes each table as CSV and Markdown, and each figure as PNG, into one folder.

    A finished part leaves PART.json there, from which the page is made, so parts may be run apart. Until then its rows
    stay in a journal of its own, so that an interrupted run resumes. `fraction` of the random problems are drawn.
    """

    def __init__(self, folder: Path, quick: bool, scheduler: Any = None, fraction: float = 1) -> None:
        self.folder, self.quick, self.scheduler, self.fraction = folder, quick, scheduler, fraction
        self.disagreements: list[str] = []
        self.items: list[dict[str, Any]] = []
        folder.mkdir(parents=True, exist_ok=True)
        self._journal = folder / "unfinished.jsonl"

    @property
    def sizes(self) -> str:
        return "quick" if self.quick else "full" if self.fraction == 1 else f"{100 * self.fraction:g}% of the problems"

    def count(self, full: int, quick: int) -> int:
        """How many random problems to draw."""
        return quick if self.quick else max(round(full * self.fraction), quick)

    def rows(self, name: str, row: Callable[..., Any], cases: Sequence[tuple[Any, ...]]) -> list[Any]:
        """`row(*case)` for each case: a `Row`, or what JSON can hold."""

        def compute(missing: list[tuple[Any, ...]]) -> Iterator[Any]:
            if self.scheduler is None:  # One at a time, since each row uses all cores.
                return (_plain_row(row, case) for case in missing)
            return distribute(self.scheduler, bound(_plain_row, row), missing)

        found = Journal(self._journal, (name, self.quick)).rows(cases, compute)
        return [Row.from_fields(each) if isinstance(each, dict) else each for each in found]

    def part(self, name: str, run: Callable[[Report], None]) -> None:
        """Run a part, unless this is the resumption of a run that had finished it."""

        def compute(missing: list[str]) -> Iterator[Any]:
            own = Report(self.folder, self.quick, self.scheduler, self.fraction)
            own._journal = self.folder / f"unfinished-{name}.jsonl"
            run(own)
            facts = {"sizes": self.sizes, "date": str(datetime.date.today())}
            record = facts | {"items": own.items, "disagreements": own.disagreements}
            write_whole(self.folder / f"{name}.json", json.dumps(record))
            own.finish()
            yield own.disagreements

        (disagreements,) = Journal(self._journal, ("part", self.sizes)).rows([name], compute)
        self.disagreements += disagreements

    def finish(self) -> None:
        self._journal.unlink(missing_ok=True)

    def table(self, name: str, title: str, rows: Sequence[Row], note: str = "") -> None:
        """Columns that no row fills are left out."""
        lines = [row.cells() for row in rows]
        header = [heading for heading in (lines[0] if lines else ()) if any(line[heading] for line in lines)]
        self.plain_table(name, title, header, [[line[heading] for heading in header] for line in lines], note)
        verdicts = Counter(row.verdict for row in rows if row.verdict)
        findings = Counter(row.finding for row in rows if row.finding)
        self.items[-1] |= {"verdicts": dict(verdicts), "findings": dict(findings)}
        parts = _counted(verdicts), f"of the paper's, {_counted(findings)}" * bool(findings)
        print(f"  {name}: {'; '.join(filter(None, parts))}")
        failed = [line for line in lines if line["verdict"] == DISAGREES]
        self.disagreements += [f"{name}: {' '.join(filter(None, line.values()))}" for line in failed]

    def plain_table(self, name: str, title: str, header: list[str], cells: list[list[str]], note: str = "") -> None:
        csv_text([header, *cells], self.folder / f"{name}.csv")
        self.items.append({"title": title, "header": header, "cells": cells, "note": note})
        lines = [header, ["---"] * len(header), *cells]
        body = "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)
        write_whole(self.folder / f"{name}.md", f"# {title}\n\n{body}\n\n{note}".rstrip() + "\n")

    def coverage(self, method: str, problems: str, tally: Tally, least: float) -> Row:
        """Enter a set of problems in the summary. Returns the row that asks `least` of its answers to be covered."""
        row = tally.criterion(f"{method}, {problems}", least)
        self.items.append({"coverage": [method, problems, *tally.cells(), row.verdict]})
        return row

    def figure(self, name: str, figure: Figure, in_summary: bool = False) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=130)
        self.items.append({"figure": f"{name}.png", "in_summary": in_summary})
        print(f"  {name}.png")
