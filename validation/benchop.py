"""The six problems of BENCHOP (von Sydow et al., 2015), each by `fd` to a relative 1e-4."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import fdbsde
from fdbsde import SDE, Barrier, BlackScholes, Event, Exercise, Heston, Linear, MertonJumps, Problem

from . import exact
from .report import Report
from .verdicts import Row, Target, printed

RELATIVE = 1e-4
_SPOTS, _AMERICAN = (90, 100, 110), Exercise("american")
_NOTE = (
    "Each row needs BENCHOP's relative 1e-4. Its American puts are 2e-5 to 6e-5 below the values from the boundary's "
    "integral equation, which are the reference in those rows; an error of ours at this accuracy may not tell the two "
    "apart."
)
_LOCAL = "(0.15 + 0.15*(0.5 + 2*t)*(x/100 - 1.2)**2/((x/100)**2 + 1.44))*x"
_GREEKS = {
    "delta": ("0.334542752", "0.608341881", "0.818694517"),
    "gamma": ("0.026971755", "0.025609261", "0.015975259"),
    "vega": ("32.770682447", "38.413891531", "28.995094523"),
}


def _call(rate: float = 0.03, volatility: Any = "v", **keys: Any) -> Problem:
    model = BlackScholes(spot="S", drift=rate, volatility=volatility)
    usual = {"model": model, "maturity": 1, "terminal": "max(x[0] - 100, 0)", "driver": Linear(rate=rate)}
    return Problem(**usual | keys, parameters={"S": 100, "v": 0.15})  # type: ignore[arg-type]


def cases() -> Iterator[tuple[str, Problem, tuple[int, ...], str]]:
    """A name, a problem with the parameter S, its values, and the references that BENCHOP's code gives."""
    yield "1, European call", _call(), _SPOTS, "2.758443856 7.485087594 14.702019670"
    put = _call(terminal="max(100 - x, 0)", exercise=_AMERICAN)
    yield "1, American put", put, _SPOTS, "10.726486710 4.820608185 1.828207584"
    yield "1, up-and-out call", _call(barrier=Barrier(upper=125)), _SPOTS, "1.822512256 3.294086516 3.221591131"
    yield "1, challenging call", _call(0.1, 0.01, maturity=0.25), (97, 98, 99), "0.033913177 0.512978189 1.469203343"
    dividend: dict[str, Any] = {"maturity": 0.5, "events": [Event([0.4], state="0.97*x")]}
    yield "2, European call", _call(**dividend), _SPOTS, "0.623811095 3.422712193 9.607009110"
    yield "2, American call", _call(**dividend, exercise=_AMERICAN), _SPOTS, "0.837358764 4.484034330 11.877216587"
    local = _call(model=SDE(start="S", drift="0.03*x", diffusion=_LOCAL), driver="-0.03*y")
    yield "3, local volatility", local, _SPOTS, "2.95517 7.64217 14.78425"
    keys = {"mean_reversion": 2, "long_variance": 0.0225, "vol_of_variance": 0.25, "correlation": -0.5}
    heston = _call(model=Heston(spot="S", drift=0.03, variance=0.0225, **keys))
    yield "4, Heston", heston, _SPOTS, "2.302535843 7.379832496 14.974005277"
    merton = _call(jumps=MertonJumps(intensity=0.4, mean=-0.5, deviation=0.4))
    yield "5, Merton", merton, _SPOTS, "7.542526013 14.336250885 22.359969565"
    pair = BlackScholes(spot=[100, "S"], drift=0.03, volatility=0.15, correlation=0.5)
    spread = _call(model=pair, terminal="max(x[0] - x[1], 0)")
    yield "6, spread", spread, _SPOTS, "12.021727426 5.978528811 2.500244807"


def _timed(problem: Problem, tol: float, **options: Any) -> tuple[fdbsde.Solution, float]:
    """The second solve's processor time, which has no compilation."""
    fdbsde.solve(problem, "fd", tol=tol, **options)
    started = time.process_time()
    return fdbsde.solve(problem, "fd", tol=tol, **options), time.process_time() - started


def _greek(name: str, spot: int, truth: float) -> tuple[float, float, float]:
    """Its value, error and time. `tol` is for the value, so it shrinks until the Greek's own error is small enough."""
    call = _call().with_parameters(S=spot)
    for digits in range(3, 10):
        solution, seconds = _timed(call, 10.0**-digits, sensitivities=["v"] if name == "vega" else [])
        if name == "vega":
            value, error = solution.sensitivities["v"].values()
        else:
            value, error = (getattr(solution, field).item() for field in (name, f"{name}_error"))
        if error <= RELATIVE * truth:
            break
    return value, error, seconds


def _row(label: str, value: float, error: float, seconds: float, text: str, reference: Target | None = None) -> Row:
    needed = RELATIVE * float(text)
    return Row(label, value, error, printed(text), reference, needed=needed, remark=f"{1e3 * seconds:.0f} ms")


def run(report: Report) -> None:
    rows = []
    for name, problem, spots, texts in cases():
        for spot, text in zip(spots, texts.split(), strict=True):
            solution, seconds = _timed(problem.with_parameters(S=spot), RELATIVE * float(text) - printed(text).slack)
            known = Target(exact.american_put(spot, 100, 1, 0.03, 0.15)[0], 1e-9) if "American put" in name else None
            rows.append(_row(f"{name} at {spot}", solution.value, solution.error, seconds, text, known))
    for name, greeks in _GREEKS.items():
        for spot, text in zip(_SPOTS, greeks, strict=True):
            rows.append(_row(f"1, the call's {name} at {spot}", *_greek(name, spot, float(text)), text))
    report.table("benchop", "Each row to a relative 1e-4", rows, _NOTE)
