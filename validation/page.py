"""The report as one HTML page that needs no other file. All text in it is escaped."""

from __future__ import annotations

import base64
import datetime
import itertools
import os
import platform
import re
from html import escape
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

import fdbsde
from fdbsde.output.tables import write_whole

from .report import Report
from .verdicts import DISAGREES, MISPRINT

HEADINGS = {
    "cross": "Cross-validation",
    "many": "Monte Carlo on random problems in many dimensions",
    "accuracy": "Accuracy against time",
    "margin": "Agarwal et al. (2018): margin",
    "dual-lattice": "Ruszczyński and Yao: the dual method",
    "primal-dual": "Bender, Schweizer and Zhuo (2014): bounds",
    "nested": "Abbas-Turki, Diallo and Pagès (2020): nested learning",
    "convergence": "Orders of convergence",
    "coverage": "The reported error against the true one",
    "hard": "Finite differences and the lattice on hard problems",
    "benchop": "BENCHOP (von Sydow et al., 2015)",
    "contracts": "Contracts, control and jumps",
    "greeks": "Greeks, sensitivities and the bias of risk",
}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em; color: #1c2128 }
h2 { margin-top: 2em; border-bottom: 1px solid #ccd } h3 { margin-bottom: .3em } img { max-width: 100% }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .15em .7em; text-align: left; border-bottom: 1px solid #e2e5ea } th { background: #f1f3f6 }
.wide { overflow-x: auto } .bad { background: #fdd } .misprint { background: #fff5d6 }
"""


def _table(header: list[str], cells: list[list[str]]) -> str:
    def line(row: list[str], tag: str) -> str:
        kind = "bad" if DISAGREES in row else "misprint" if MISPRINT in row else "plain"
        return f'<tr class="{kind}">' + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

    return f'<div class="wide"><table>{line(header, "th")}{"".join(line(row, "td") for row in cells)}</table></div>'


def _item(folder: Path, item: dict[str, Any]) -> str:
    if "figure" in item:
        data = base64.b64encode((folder / item["figure"]).read_bytes()).decode()
        return f'<p><img alt="{escape(item["figure"])}" src="data:image/png;base64,{data}"></p>'
    notes = "".join(f"<p>{escape(note)}</p>" for note in item["note"].split("\n\n") if note)
    return f"<h3>{escape(item['title'])}</h3>{_table(item['header'], item['cells'])}{notes}"


def _misprints() -> str:
    """From the manual, which is their one home."""
    manual = (Path(__file__).parents[1] / "docs" / "validation.md").read_text(encoding="utf-8")
    blocks = []
    for block in manual.split("\n## Misprints\n")[1].split("\n## ")[0].strip().replace("`", "").split("\n\n"):
        if block.startswith("### "):
            blocks.append(f"<h3>{escape(block[4:])}</h3>")
        elif block.startswith("- "):
            blocks.append("<ul>" + "".join(f"<li>{escape(each)}</li>" for each in block[2:].split("\n- ")) + "</ul>")
        elif block.startswith("|"):
            header, _, *cells = (line.strip("| ").split(" | ") for line in block.splitlines())
            blocks.append(_table(header, cells))
        else:
            blocks.append(f"<p>{escape(block)}</p>")
    return "".join(blocks)


def _circumstances(report: Report) -> list[list[str]]:
    described = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", described.read_text()) if described.exists() else None
    processor, memory = named[1] if named else platform.processor(), psutil.virtual_memory().total / 2**30
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba", "matplotlib"))
    return [
        ["date", datetime.date.today().isoformat()],
        ["sizes", "quick: smaller than the papers'" if report.quick else "full"],
        ["versions", f"fdbsde {fdbsde.__version__}, Python {platform.python_version()}, {libraries}"],
        ["hardware", f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}"],
        ["seeds", "1 for Monte Carlo solves, but in many; random problems are numbered from 0, which is their seed"],
    ]


def write_page(report: Report) -> Path:
    parts = {part: list(items) for part, items in itertools.groupby(report.items, lambda item: item["part"])}
    sections = {
        HEADINGS.get(part, part): "".join(_item(report.folder, item) for item in items) for part, items in parts.items()
    }
    sections |= {"Misprints": _misprints(), "This run": _table(["", ""], _circumstances(report))}
    links = "".join(f'<li><a href="#part{k}">{escape(name)}</a></li>' for k, name in enumerate(sections))
    body = "".join(f'<h2 id="part{k}">{escape(name)}</h2>{text}' for k, (name, text) in enumerate(sections.items()))
    failures = "".join(f'<p class="bad">{escape(each)}</p>' for each in report.disagreements)
    write_whole(
        path := report.folder / "report.html",
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>fdbsde: validation</title><style>{_STYLE}</style>'
        f"<h1>fdbsde: validation</h1><p>{len(report.disagreements)} disagreements, at "
        f"{'quick' if report.quick else 'full'} sizes.</p>{failures}<ol>{links}</ol>{body}</html>\n",
    )
    return path
