"""The report as one HTML page that needs no other file. All text in it is escaped."""

from __future__ import annotations

import base64
import json
import os
import platform
import re
from collections import Counter
from html import escape
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

import fdbsde
from fdbsde.output.files import write_whole

from .outcomes import HEADER, NOTE
from .report import Report
from .verdicts import DISAGREES, FINDINGS, INCONCLUSIVE, MISPRINT, NOT_REPRODUCED, REFUSED, VERDICTS

HEADINGS = {
    "cross": "Cross-validation",
    "many": "Monte Carlo on random problems in many dimensions",
    "lattice-dimensions": "The lattice in four to six dimensions",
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
    "systems": "Systems of equations",
    "netting": "Netting sets",
    "greeks": "Greeks, sensitivities and the bias of risk",
}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em; color: #1c2128 }
h2 { margin-top: 2em; border-bottom: 1px solid #ccd } h3 { margin-bottom: .3em } img { max-width: 100% }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .15em .7em; text-align: left; border-bottom: 1px solid #e2e5ea } th { background: #f1f3f6 }
.wide { overflow-x: auto } .bad { background: #fdd } .open { background: #fff5d6 } .paper { background: #e8eefc }
"""
# The style of a row that holds one of these words, in order of precedence.
_MARKS = {DISAGREES: "bad", REFUSED: "open", INCONCLUSIVE: "open", NOT_REPRODUCED: "paper", MISPRINT: "paper"}
_VERDICTS_NOTE = (
    "A row agrees if our value meets the reference within their errors, and those errors together are small enough to "
    "mean something: for a nonlinear problem, a quarter of what the nonlinear term adds to the value. With wider "
    "errors it is inconclusive. It is refused if the solver raised an error in place of an answer."
)
_FINDINGS_NOTE = (
    "A paper's number is reproduced if ours meets it as printed. It is within its own error if ours meets it within a "
    "bound on the paper's numerical error, which the row gives with its source. It is a misprint only if the row names "
    "the slip."
)


def _table(header: list[str], cells: list[list[str]]) -> str:
    def line(row: list[str], tag: str) -> str:
        kind = next((mark for word, mark in _MARKS.items() if word in row and tag == "td"), "plain")
        return f'<tr class="{kind}">' + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

    return f'<div class="wide"><table>{line(header, "th")}{"".join(line(row, "td") for row in cells)}</table></div>'


def _titled(title: str, header: list[str], cells: list[list[str]], note: str) -> str:
    notes = "".join(f"<p>{escape(each)}</p>" for each in note.split("\n\n") if each)
    return f"<h3>{escape(title)}</h3>{_table(header, cells)}{notes}"


def _item(folder: Path, item: dict[str, Any]) -> str:
    if "coverage" in item:
        return ""
    if "figure" in item:
        data = base64.b64encode((folder / item["figure"]).read_bytes()).decode()
        return f'<p><img alt="{escape(item["figure"])}" src="data:image/png;base64,{data}"></p>'
    return _titled(item["title"], item["header"], item["cells"], item["note"])


def _counts(record: dict[str, Any], key: str, kinds: tuple[str, ...]) -> list[str]:
    total = sum((Counter(item.get(key, {})) for item in record["items"]), Counter[str]())
    return [str(total[kind] or "") for kind in kinds]


def _summary(folder: Path, parts: dict[str, dict[str, Any]]) -> str:
    items = [item for record in parts.values() for item in record["items"]]
    text = "".join(f'<p class="bad">{escape(each)}</p>' for part in parts.values() for each in part["disagreements"])
    if covered := sorted((item["coverage"] for item in items if "coverage" in item), key=lambda cells: cells[0]):
        text += _titled("How often each method's error holds", ["method", "set", *HEADER, "verdict"], covered, NOTE)
    text += "".join(_item(folder, item) for item in items if item.get("in_summary"))
    cells = [
        [name, *_counts(record, "verdicts", VERDICTS), record["sizes"], record["date"]]
        for name, record in parts.items()
    ]
    text += _titled("Our numbers", ["part", *VERDICTS, "sizes", "date"], cells, _VERDICTS_NOTE)
    cells = [[HEADINGS[name], *_counts(record, "findings", FINDINGS)] for name, record in parts.items()]
    if cells := [line for line in cells if any(line[1:])]:
        text += _titled("The papers' numbers", ["paper", *FINDINGS], cells, _FINDINGS_NOTE)
    if missing := [name for name in HEADINGS if name not in parts]:
        text += f"<p>Not run: {', '.join(missing)}.</p>"
    return text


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


def _circumstances() -> list[list[str]]:
    described = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", described.read_text()) if described.exists() else None
    processor, memory = named[1] if named else platform.processor(), psutil.virtual_memory().total / 2**30
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba", "matplotlib"))
    return [
        ["versions", f"fdbsde {fdbsde.__version__}, Python {platform.python_version()}, {libraries}"],
        ["hardware", f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}"],
        ["seeds", "all are fixed in the source; a random problem's number is its seed"],
    ]


def write_page(report: Report) -> Path:
    """Of every part that has been run into the report's folder."""
    folder, files = report.folder, {name: report.folder / f"{name}.json" for name in HEADINGS}
    parts = {name: json.loads(file.read_text(encoding="utf-8")) for name, file in files.items() if file.exists()}
    sections = {
        HEADINGS[name]: "".join(_item(folder, item) for item in record["items"] if not item.get("in_summary"))
        for name, record in parts.items()
    }
    sections |= {"Misprints": _misprints(), "This machine": _table(["", ""], _circumstances())}
    links = "".join(f'<li><a href="#part{k}">{escape(name)}</a></li>' for k, name in enumerate(sections))
    body = "".join(f'<h2 id="part{k}">{escape(name)}</h2>{text}' for k, (name, text) in enumerate(sections.items()))
    write_whole(
        path := folder / "report.html",
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>fdbsde: validation</title><style>{_STYLE}</style>'
        f"<h1>fdbsde: validation</h1><h2>Summary</h2>{_summary(folder, parts)}"
        f"<h2>Contents</h2><ol>{links}</ol>{body}</html>\n",
    )
    return path
