"""One regression of `nested`, against the same step in NumPy and against the floor of drawing its normals."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

import fdbsde
from fdbsde.formulas.tree import Array
from mc.engine.philox import BLOCK, Stream, fill_normals
from mc.engine.simulation import Simulation
from mc.nested.clouds import Clouds
from mc.nested.coarse import Coarse
from mc.nested.layout import VALUE, Functions
from mc.nested.learning import NestedLayers
from mc.nested.regressions import Choices
from mc.nested.scenarios import simulate

from .timing import Ratio, best_time

OUTER, INNER, D, STEPS, LATER = 16, 1024, 100, 8, 5


def _in_numpy(coarse: Coarse) -> Array:
    """The new slopes for `hjb-100`, an outer path at a time, which keeps its arrays in the cache."""
    random, deviation, slopes = np.random.default_rng(0), math.sqrt(2 * (LATER - 1) / STEPS), []
    for slope, direction, curvature in zip(coarse.slope, coarse.direction, coarse.curvature, strict=True):
        half = random.standard_normal((INNER // 2, D))
        offsets = deviation * np.vstack([half, -half])
        u = offsets @ direction
        curves = [
            u,
            (u * u - 1) / math.sqrt(2),
            u * (u * u - 3) / math.sqrt(6),
            (u * u * (u * u - 6) + 3) / math.sqrt(24),
        ]
        bent = sum(curvature[p - 2] * math.sqrt(p) * curves[p - 2] for p in (2, 3, 4))
        value = offsets @ slope + curvature @ curves[1:]
        z = math.sqrt(2) * (slope + np.outer(bent, direction))
        rest = -0.5 * np.einsum("nk,nk->n", z, z) / STEPS
        _ = np.array(curves[1:]) @ rest, value.var()
        slopes.append(slope + rest @ offsets / (INNER * deviation**2))
    return np.array(slopes)


def run() -> Iterator[Ratio]:
    simulation = fdbsde.load("hjb-100").equation.derived(Simulation)
    clouds = Clouds(simulation, np.linspace(0, 1, STEPS + 1), 1.0)
    layers = NestedLayers(
        clouds, simulate(clouds.forward, Stream(1, 0), OUTER), Stream(1, 1), Choices(INNER, 4, False, 0, True)
    )
    coarse = layers.regress_back(1, STEPS, None).later[LATER][0]
    task, draws = layers.regressions.task(VALUE, 1, LATER, simulation.driver), np.empty((4, D, BLOCK))
    ours, theirs = (
        best_time(work)[0]
        for work in (
            lambda: layers.regressions.regress(task, clouds(1, LATER), Functions(coarse, coarse, coarse)),
            lambda: _in_numpy(coarse),
        )
    )
    normals = best_time(lambda: fill_normals(Stream(1, 0, True), 0, 0, draws))[0] * OUTER * INNER * D / draws.size
    details = f"ours {ours * 1e3:.3g} ms, {normals / ours:.0%} of it normals and none BLAS; NumPy {theirs * 1e3:.3g} ms"
    yield Ratio("a regression of nested on hjb-100, against NumPy", details, theirs / ours, 3)
    found = fdbsde.solve(
        fdbsde.load("burgers-100"), "nested", seed=1, paths=64, inner=256, steps=32, bias_control=False
    )
    for name, published in (("learned", 0.0428), ("simulated", 0.0431)):
        error = found.diagnostics[f"{name}_error"] / 1.96
        details = f"{found.diagnostics[name]:.4f} ({error:.4f}); the paper's is {published}"
        yield Ratio(
            f"burgers-100: standard error of the {name} value, over the paper's", details, error / published, 0.5, True
        )
