"""Systems of equations: a swing option against QuantLib, the cost of modes, and storage against least squares."""

from __future__ import annotations

import dataclasses
import functools
import math
import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np
import QuantLib as ql

import fdbsde

from ..exact import Array
from ..verdicts import ALLOWANCE, SCORE_95
from . import quantlib
from .contest import Contest
from .timing import Ratio, best_time, race

# By dynamic programming with exact Gaussian steps, as in `validation.systems`.
_SWING = {12: 28.302917, 3: 9.580259}
_STORAGE, _STORAGE_TOL = 64.14027, 0.6
# So that each month is a twelfth of a year.
_MONTHS = ql.Thirty360(ql.Thirty360.BondBasis)
_DAYS, _LEVELS, _PATHS = 365, 51, 4000
_TRAINING_BATCHES, _DEGREE = 3, 7
_DISCOUNT = math.exp(-0.1 / _DAYS)


def _swing_peer(rights: int, points: int, steps: int) -> tuple[Any, Any]:
    dates = ql.SwingExercise([quantlib.TODAY + ql.Period(month, ql.Months) for month in range(1, 13)])
    option = ql.VanillaSwingOption(ql.VanillaForwardPayoff(ql.Option.Put, 30), dates, 0, rights)
    return option, ql.FdSimpleBSSwingEngine(quantlib.asset(30, 0.14, 0.4, 0.02, _MONTHS), steps, points)


def _swing(rights: int, tol: float, lucky: tuple[int, int], steady: tuple[int, int], target: float) -> Iterator[Ratio]:
    """`lucky` is the cheapest grid found that meets `tol`, and `steady` the cheapest that does with a size doubled."""
    problem, peer = fdbsde.load("swing-put", n=rights), functools.partial(_swing_peer, rights)
    contest = Contest(f"swing-put with {rights} rights", problem, tol, _SWING[rights], peer)
    yield contest.against_one_grid(steady, target)
    ratio = contest.against_one_grid(lucky, target)
    yield ratio._replace(name=f"{ratio.name}, where its errors cancel")


def _on_one_grid(modes: int, dates: int, steps: int) -> functools.partial[fdbsde.Solution]:
    """The solve of a swing put with so many modes; or with one, of the Bermudan put, which is no system."""
    swing = fdbsde.load("swing-put")
    keys: dict[str, Any] = {"modes": {}, "events": [], "exercise": fdbsde.Exercise(dates, "30 - x")}
    if modes > 1:
        keys = {"modes": {"rights": fdbsde.Mode(count=modes, start=modes - 1)}}
        keys["events"] = [dataclasses.replace(swing.events[0], dates=dates)]
    problem = dataclasses.replace(swing, **keys)
    return functools.partial(fdbsde.solve, problem, "fd", points=1000, steps=steps, estimate_error=False)


def _cost_of_a_mode() -> Ratio:
    scalar, system = (best_time(_on_one_grid(modes, 50, 500))[0] for modes in (1, 50))
    details = f"50 modes {system * 1e3:.3g} ms; a Bermudan put {scalar * 1e3:.3g} ms"
    return Ratio("each of 50 modes over a scalar solve, at 1000 x 500", details, system / 50 / scalar, 1 / 3, True)


def _growth() -> Iterator[Ratio]:
    counts, seconds, peaks = (40, 130, 400), [], []
    for modes in counts:
        work = _on_one_grid(modes, 400, 1600)
        seconds.append(best_time(work)[0])
        tracemalloc.start()
        work()
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    for name, sizes, unit in (("time", seconds, "s"), ("memory", peaks, "MB")):
        details = "; ".join(f"{modes} modes {size:.3g} {unit}" for modes, size in zip(counts, sizes, strict=True))
        yield Ratio(f"ten times the modes, {name}", details, sizes[-1] / sizes[0], 12, True)


def _log_prices(random: np.random.Generator) -> Array:
    """Exact paths (days, paths) of the state of `gas-storage`, less its mean. The second half mirrors the first."""
    decay = math.exp(-1 / _DAYS)
    paths = 0.5 * math.sqrt((1 - decay**2) / 2) * random.standard_normal((_DAYS, _PATHS // 2))
    for day in range(1, _DAYS):
        paths[day] += decay * paths[day - 1]
    return np.hstack([paths, -paths])


def _fitted(paths: Array) -> list[Array]:
    """For each day, a polynomial in x for the worth of one more unit at each level. One regression serves all levels.

    It regresses the next day's fitted values (Tsitsiklis and Van Roy). With realised cash flows in their place
    (Longstaff and Schwartz), the policy is worse even from three times the paths.
    """
    units, fits = np.zeros((_LEVELS - 1, paths.shape[1])), []
    for x in paths[::-1]:
        basis = np.vander(x, _DEGREE + 1).T
        fits.append(np.linalg.solve(basis @ basis.T, basis @ units.T).T)
        later = fits[-1] @ basis
        # As the value is concave in the level, a unit is worth the price, within the worths of its two neighbours.
        units[:] = np.exp(3 + x)
        np.minimum(units[1:], later[:-1], out=units[1:])
        np.maximum(units[:-1], later[1:], out=units[:-1])
        units *= _DISCOUNT
    return fits[::-1]


def _earned(fits: list[Array], paths: Array) -> Array:
    """What the policy earns on each pair of mirrored paths."""
    level, cash = np.zeros(_PATHS, dtype=int), np.zeros(_PATHS)
    for day, (x, fit) in enumerate(zip(paths, fits, strict=True), 1):
        price = np.exp(3 + x)
        above, below = (np.polyval(fit.take(level - k, axis=0, mode="clip").T, x) for k in (0, 1))
        bought = np.where((level < _LEVELS - 1) & (above > price), 1, -1 * ((level > 0) & (below <= price)))
        level, cash = level + bought, cash - _DISCOUNT**day * bought * price
    return cash.reshape(2, -1).mean(axis=0)


def _least_squares() -> float:
    """The value of a learned policy, on as many fresh paths as bring its 95% error within the tolerance."""
    random = np.random.default_rng(1)
    fits = _fitted(np.hstack([_log_prices(random) for _ in range(_TRAINING_BATCHES)]))
    earned = _earned(fits, _log_prices(random))
    while SCORE_95 * earned.std() / math.sqrt(len(earned)) > _STORAGE_TOL:
        earned = np.append(earned, _earned(fits, _log_prices(random)))
    return float(earned.mean())


def _storage() -> Ratio:
    """The peer's error leaves out the loss of its policy, which ours includes."""
    name = f"gas-storage to {_STORAGE_TOL:g} by regression, against least squares in NumPy"
    ours = functools.partial(fdbsde.solve, fdbsde.load("gas-storage"), "regression", tol=_STORAGE_TOL, seed=1)
    return race(name, ours, _least_squares, _STORAGE, math.inf, ALLOWANCE * _STORAGE_TOL, once=True)


def run() -> Iterator[Ratio]:
    yield from _swing(12, 3e-4, (238, 132), (951, 768), 10)
    yield from _swing(3, 1e-4, (673, 96), (951, 276), math.inf)
    yield _cost_of_a_mode()
    yield from _growth()
    yield _storage()
