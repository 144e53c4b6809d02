"""The bounds estimator, against the same estimator with its inner paths in vectorised NumPy."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

import fdbsde
from fdbsde.formulas.tree import Array
from mc.bounds import Bounds, approximations
from mc.bounds.estimator import PrimalDual, recursions
from mc.engine.paths import from_blocks
from mc.engine.philox import Stream
from mc.engine.simulation import Simulation
from mc.valuation.basis import CENTRE, FURTHEST, SCALE, SLOPE

from .timing import Ratio, best_time

STEPS, INNER, BLOCKS = 40, 100, 4


def _features(t: float, logs: Array, blur: float) -> Array:
    """Those that the regression chooses for this payoff: a blurred maximum, and the three largest."""
    ranked, scale = np.sort(logs, axis=0)[::-1], blur * math.sqrt(1.001 - t / 0.25)
    return np.vstack([ranked[0] + scale * np.log(np.exp((logs - ranked[0]) / scale).sum(axis=0)), ranked[:3]])


class InNumPy(PrimalDual):
    def _expectations(self, stream: Stream, step: int, raw: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        assert self.approximation.valuation is not None
        forward, fit, random = self.forward, self.approximation.valuation.fit, np.random.default_rng(step)
        root, start = math.sqrt(forward.times[1]), from_blocks(raw)[:, None] + forward.shifts[step][:, None, None]
        blur = min(fit.features.numbers, key=lambda number: abs(number - 0.07))  # The fit's own, which is near this.
        mean, hedge, batch = np.zeros_like(y), np.zeros_like(z), 10  # The fastest batch: it stays in the cache.
        for _ in range(0, self.inner, batch):
            draws = random.standard_normal((len(z), batch, len(y)))
            logs = (start + forward.scales[step][:, None, None] * draws).reshape(len(z), -1)
            if step == STEPS - 1:
                best = np.exp(logs.max(axis=0))
                value = np.maximum(best - 95, 0) - 2 * np.maximum(best - 115, 0)
            else:
                frame = fit.frames[step + 1][..., None]
                found = _features(forward.times[step + 1], logs, blur)
                u = (found[0] - frame[CENTRE, 0]) * frame[SCALE, 0]
                standard = ((found - frame[CENTRE] - frame[SLOPE] * u) * frame[SCALE]).clip(-FURTHEST, FURTHEST)
                standard[0], inside = 1, u.clip(0, fit.cells)
                cell = np.minimum(inside.astype(int), fit.cells - 1)
                s, beyond = inside - cell, u - inside
                splines = (
                    (1 - s) * ((1 - s) / 2 - beyond),
                    0.5 + s * (1 - s) + beyond * (1 - 2 * s),
                    s * (s / 2 + beyond),
                )
                weights = fit.coefficients[step + 1].reshape(-1, len(fit.terms)).T
                local = sum(weights.take(cell + a, axis=1) * splines[a] for a in range(3))
                value = np.einsum("pn,pn->n", local, standard[fit.terms].prod(axis=1))
            rest = value.reshape(batch, -1) - y - root * np.einsum("kln,kn->ln", draws, z)
            mean += rest.sum(axis=0)
            hedge += np.einsum("kln,ln->kn", draws, rest) / root
        return y + mean / self.inner, z + hedge / self.inner


def run() -> Iterator[Ratio]:
    problem, method = fdbsde.load("funding-max-spread-5"), Bounds(steps=STEPS)
    envelope, times, slopes = method._scheme(problem)
    assert envelope is not None
    simulation, cuts = problem.equation.derived(Simulation), slopes.cuts
    forward, sides = simulation.forward(times, tilted=False), recursions(envelope, simulation.d, derived=True)
    fit = approximations.own_fit(simulation, forward, 1, fdbsde.Regression(steps=STEPS, training=2**16))
    backward = simulation.backward(times, trapezoid=False)
    parts = (simulation, forward, backward, sides, cuts, np.ones(STEPS), fit, 1, INNER, True)
    (ours, rows), (theirs, their_rows) = (
        best_time(functools.partial(kind(*parts).chunk, (0, BLOCKS))) for kind in (PrimalDual, InNumPy)
    )
    details = f"ours {ours:.3g} s, upper {rows[1].mean():.3f}; NumPy {theirs:.3g} s, upper {their_rows[1].mean():.3f}"
    yield Ratio("bounds on funding-max-spread-5, against NumPy", details, theirs / ours, 5)
