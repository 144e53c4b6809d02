"""The exposure and the cva of one swap beside ORE, on as many Sobol paths. ORE's inputs are in ore.xml."""

from __future__ import annotations

import datetime
import functools
import math
import string
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import ORE

import fdbsde

from ..exact import Array
from .timing import Ratio, best_time

_PATHS, _YEARS, _QUARTERS = 8192, 10, 40
_INTENSITY, _RECOVERY = 0.02, 0.4
# The cva, and the discounted expected exposure at `_TIMES`, by quadrature under forward measures.
_TIMES, _TRUTH = (2.5, 5.0), np.array([0.288873, 3.616958, 3.118966])
# The sides have equal paths, not equal accuracy. This share of the truth only tells that they hold the same swap.
_SAME_SWAP = 0.05
# As in ore.xml.
_TODAY = datetime.date(2025, 1, 1)


def _book() -> fdbsde.Portfolio:
    return fdbsde.Portfolio(
        rate="short_rate",
        curves={"zero": fdbsde.Curve(kind="zero-rates", times=[_YEARS], values=[0.03])},
        model=fdbsde.HullWhite(curve="zero", mean_reversion=0.03, volatility=0.01),
        trades={"payer": fdbsde.Trade(quantity=100, swap=fdbsde.Swap(fixed=0.0305, dates=list(range(_YEARS + 1))))},
        exposure=fdbsde.Exposure(dates=_QUARTERS),
        credit=fdbsde.Credit(their_intensity=_INTENSITY, their_recovery=_RECOVERY),
    )


def _figures(cva: float, times: Array, exposures: Array) -> Array:
    """The figures in the order of `_TRUTH`. ORE's report labels its dates by actual days, so the nearest is taken."""
    return np.array([cva, *(exposures[np.abs(times - time).argmin()] for time in _TIMES)])


def _grid(after_resets: bool) -> str:
    """The quarters, and if asked the day after each reset, as ORE's list of days from today."""
    dates = [datetime.date(_TODAY.year + k // 4, 1 + 3 * (k % 4), 1) for k in range(1, _QUARTERS + 1)]
    if after_resets:
        dates += [datetime.date(_TODAY.year + k, 1, 2) for k in range(_YEARS)]
    return ",".join(f"{(date - _TODAY).days}D" for date in sorted(dates))


def _write_inputs(folder: Path, amc: bool, after_resets: bool) -> None:
    template = string.Template(Path(__file__).with_suffix(".xml").read_text())
    names = {"folder": folder, "paths": _PATHS, "grid": _grid(after_resets)}
    for part in ElementTree.fromstring(template.safe_substitute(names, amc="Y" if amc else "N")):
        path = folder / part.attrib.pop("file", f"{part.tag}.xml")
        path.write_text(ElementTree.tostring(part, encoding="unicode", method="xml" if len(part) else "text"))


def _column(report: Any, name: str) -> Array:
    headers = [report.header(k) for k in range(report.columns())]
    return np.array(report.dataAsReal(headers.index(name)))


def _run_ore(folder: Path) -> Array:
    parameters = ORE.Parameters()
    parameters.fromFile(str(folder / "ORE.xml"))
    app = ORE.OREApp(parameters, False)
    app.run()
    errors = app.getErrors()
    app.closeLog()
    # A trade that ORE cannot build counts as 0, and the run goes on.
    if errors:
        raise RuntimeError(f"ORE failed: {errors[0]}")
    profile = app.getReport("exposure_nettingset_BOOK")
    return _figures(_column(app.getReport("xva"), "CVA")[0], _column(profile, "Time"), _column(profile, "EPE"))


def _cva_by_quarters(exposures: Array) -> float:
    """ORE's rule for the cva, which weights the exposure at the end of each quarter by the chance of default in it."""
    survival = np.exp(-_INTENSITY * np.linspace(0, _YEARS, _QUARTERS + 1))
    return float((1 - _RECOVERY) * -np.diff(survival) @ exposures)


def _describe(side: str, seconds: float, figures: Array) -> str:
    cva, early, late = figures - _TRUTH
    return f"{side} {seconds:.3g} s, cva off by {cva:+.1e}, exposures by {early:+.1e} and {late:+.1e}"


def run() -> Iterator[Ratio]:
    our_time, found = best_time(functools.partial(fdbsde.xva, _book(), paths=_PATHS, seed=1))
    ours = _figures(found.cva["value"], np.asarray(found.times), found.epe["value"])
    for engine, amc, after_resets in (
        ("classic engine", False, False),
        # That engine sets a fixing from the curve of the next date on its grid.
        ("classic engine, with a date just after each reset", False, True),
        ("AMC engine", True, False),
    ):
        with tempfile.TemporaryDirectory() as folder:
            _write_inputs(Path(folder), amc, after_resets)
            their_time, theirs = best_time(functools.partial(_run_ore, Path(folder)))
        details = f"{_describe('ours', our_time, ours)}; {_describe('peer', their_time, theirs)}"
        same = np.allclose([ours, theirs], _TRUTH, rtol=_SAME_SWAP, atol=0)
        void = "" if same else f"a side is not within {_SAME_SWAP:.0%}"
        name = f"a swap on {_PATHS} paths, against ORE's {engine}"
        yield Ratio(name, details, their_time / our_time, math.inf, void=void)
    by_quarters = _cva_by_quarters(found.epe["value"])
    details = f"{by_quarters:.5f}, off by {by_quarters - _TRUTH[0]:+.1e}"
    yield Ratio("the cva by ORE's rule on our exposures, over the truth", details, by_quarters / _TRUTH[0], math.inf)
