"""Layers for a general model, whose clouds have no law in closed form. Each cloud is simulated once, and stored.

Going back along a cloud, each inner path carries what it will be paid, less the gains of the hedge (Longstaff and
Schwartz, 2001). That is regressed on a polynomial in each coordinate, which gives y, z and the decision to stop. A
cloud has two halves, and each uses the other's regressions, so that no hedge or decision sees its own path's future.

Inner paths come in pairs that take opposite first steps and the same later ones, so a pair's difference shows z.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Array
from fdbsde.kernels import Formula
from fdbsde.problem import fault

from ..engine.blas import one_thread
from ..engine.diffusion import Diffusion
from ..engine.paths import LOGARITHMIC, LOWER, UPPER
from ..engine.philox import BLOCK, Stream, fill_normals
from ..engine.sampling import blocks_for, finite_or_zero, states, walk
from ..engine.simulation import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING
from .clouds import Clouds
from .coarse import dot, hermite, zero_function
from .learning import Induction, NestedLayers, TerminalPart, tamed_driver
from .polynomials import Polynomials, affordable_degree, on_first_step
from .regressions import NOT_FINITE, Choices, stream_step
from .scenarios import Scenarios

# Empirical: the coordinates of inner paths that are worked on together, so that they stay in the cache.
_CHUNK = 2**14
# The most by which z is taken to drift over half a step, as a share of its size.
_MOST_DRIFT = 0.5


class _StoredClouds(NamedTuple):
    """Blocks (blocks, d, BLOCK) of raw states and of normals. Entry i is for the start plus i steps."""

    raw: list[Array]
    draws: Array


def _shrunk(terms: Array) -> Array:
    """The mean of each cloud's two halves (responses, clouds, 2, ...), drawn toward the mean of all clouds.

    A cloud keeps the share of its deviation that the halves agree on (James and Stein, 1961).
    """
    centre = terms.mean(axis=(1, 2))[:, None]
    first, second = terms[:, :, 0] - centre, terms[:, :, 1] - centre
    deviation = (first + second) / 2
    signal, total = (np.sum(each, axis=1, keepdims=True) for each in (first * second, deviation**2))
    return centre + deviation * np.maximum(signal, 0) / np.where(total > 0, total, np.inf)


def half_cloud(inner: int) -> int:
    """The inner paths in half of a stored cloud, which are whole blocks."""
    return BLOCK * blocks_for(inner / 2)


class StoredLayers(NestedLayers):
    """The layers of a single component, with every horizon at maturity."""

    def __init__(self, clouds: Clouds, scenarios: Scenarios, stream: Stream, choices: Choices) -> None:
        super().__init__(clouds, scenarios, stream, choices)
        self._half = half_cloud(choices.inner)
        self._degree = affordable_degree(self.simulation.d, self._half, self.choices.degree)
        self._gains: dict[int, Array] = {}

    def gains(self, j: int) -> Array:
        return self._gains[j]

    def regress_back(self, j: int, horizon: int, next_start: Induction | None) -> Induction:
        """The fine approximation at time j, from a polynomial in the first step's normals."""
        size = max(_CHUNK // (2 * self._half * self.simulation.d), 1)
        with one_thread(), np.errstate(over="ignore", invalid="ignore"):
            chunks = [self._from_clouds(j, first, min(first + size, self.n)) for first in range(0, self.n, size)]
        # By response, outer path and half of the cloud.
        levels, terms = (np.concatenate(each, axis=1) for each in zip(*chunks, strict=True))
        if not (np.isfinite(levels).all() and np.isfinite(terms).all()):
            raise SolverError(NOT_FINITE)
        root_dt, states_now = math.sqrt(self.times[j + 1] - self.times[j]), self.states(j)
        slopes = states_now.slope_of(terms[..., 0, :].transpose(0, 2, 1, 3) / root_dt)
        level, slope = levels.mean(axis=2), slopes.mean(axis=1)

        normals = (self.scenarios.brownian[j + 1] - self.scenarios.brownian[j]) / root_dt
        curves = hermite(normals, terms.shape[3])[..., 2:]
        gains = np.einsum("rnpk,nkp->rn", _shrunk(terms[:, :, :, 1:]), curves)
        gains += root_dt * dot(states_now.z(slope), normals)
        self._gains[j] = gains[0]
        if self.has_terminal_part(j):
            level_noise, slope_noise = (levels[1, :, 0] - levels[1, :, 1]) / 2, (slopes[1, 0] - slopes[1, 1]) / 2
            self.terminal_parts[j] = TerminalPart(level[1], gains[1], level_noise, slope_noise)
        expected = zero_function(self.scenarios.raw[j], 1)._replace(level=level[0], slope=self._at_start(j, slope[0]))
        return Induction({}, self.fine_at(j, expected, ()), ())

    def _at_start(self, j: int, slope: Array) -> Array:
        """The slope at time j, from the one that the step's normals show, which is the mean over the step.

        Without the driver, z drifts at the rate (L sigma - grad b sigma)^T grad u, where b is the state's drift and L
        its generator. That is exact where the noises commute. Both are read a step ahead, on either side of each noise.
        """
        now, d, length = self.states(j), self.simulation.d, self.times[j + 1] - self.times[j]
        coefficients = self.simulation.equation.derived(Diffusion).coefficients
        assert coefficients is not None
        sigma, grad = self.simulation.sigmas(now.t, now.x), now.grad(slope)
        lower, upper = self.clouds.forward.coordinates[[LOWER, UPPER], :, None]
        centre = now.x + length * coefficients(now.t, now.x)[:d]
        # The model may jump at the step's end, so it is read in the middle and its change is doubled.
        middle, reach = now.t + length / 2, math.sqrt(length / 2)
        centre = np.clip((now.x + centre) / 2, lower, upper)
        at_centre = self.simulation.sigmas(middle, centre)
        change = at_centre - sigma
        for k in range(d):
            up, down = (np.clip(centre + sign * reach * sigma[:, :, k].T, lower, upper) for sign in (1, -1))
            change += (self.simulation.sigmas(middle, up) + self.simulation.sigmas(middle, down)) / 2 - at_centre
            change[:, :, k] -= reach / 2 * (coefficients(middle, up)[:d] - coefficients(middle, down)[:d]).T
        z, drift = now.z(slope), finite_or_zero(np.einsum("nkj,nk->nj", change, grad))
        # Beside a bound where the noise vanishes, that expansion fails.
        size, most = np.linalg.norm(drift, axis=1), _MOST_DRIFT * np.linalg.norm(z, axis=1)
        return now.slope_of(z - drift * (np.minimum(size, most) / np.where(size > 0, size, 1.0))[:, None])

    def _simulated(self, j: int, first: int, end: int) -> _StoredClouds:
        """The clouds from time j of the outer paths from `first` to `end`."""
        per_cloud, d, steps = 2 * self._half // BLOCK, self.simulation.d, self.last - j
        raw = np.repeat(self.scenarios.raw[j, first:end, :, None], per_cloud, axis=0) + np.zeros(BLOCK)
        forward, stream = self.clouds(j, self.last).forward, self.stream._replace(antithetic=True)
        draws, by_time = np.empty((steps, len(raw), d, BLOCK)), [raw]
        for step in range(steps):
            fill_normals(stream, first * per_cloud, stream_step(j, 0) + step, draws[step])
        draws[1:, :, :, BLOCK // 2 :] *= -1
        given = stream._replace(table=np.ascontiguousarray(draws.swapaxes(0, 1)).reshape(len(raw), steps, -1))
        for step in range(steps):
            by_time.append(by_time[-1].copy())
            walk(forward, given, step, step + 1, by_time[-1])
        return _StoredClouds(by_time, draws)

    def _by_half(self, blocks: Array) -> Array:
        """Blocks as (halves, d, inner paths), where the two halves of a cloud follow each other."""
        d = self.simulation.d
        return blocks.reshape(-1, self._half // BLOCK, d, BLOCK).swapaxes(1, 2).reshape(-1, d, self._half)

    def _from_clouds(self, j: int, first: int, end: int) -> tuple[Array, Array]:
        """The level (2, clouds, 2) and the Hermite terms (2, clouds, 2, degree, d) of each half of some clouds.

        The first response is all that a path is paid, and the second is the terminal function. Both are hedged.
        """
        clouds, weights, forward = self._simulated(j, first, end), self.weights, self.clouds.forward
        paid = self._evaluated(self.simulation.terminal, self.last, states(forward, clouds.raw[-1]))
        terminal = paid.copy()
        for k in range(self.last - 1, j, -1):
            paid *= self.discount(k)
            terminal *= self.discount(k)
            raw, x = self._by_half(clouds.raw[k - j]), states(forward, clouds.raw[k - j])
            elapsed = (self.times[k] - self.times[j]) / (self.times[-1] - self.times[j])
            waiting, slope = Polynomials(raw, self._degree, elapsed).crossed(paid)
            z, grad = self._hedge(k, x, slope)
            normals = clouds.draws[k - j].swapaxes(0, 1).reshape(z.shape)
            gains = math.sqrt(self.times[k + 1] - self.times[k]) * np.einsum("kn,kn->n", z, normals)
            paid -= gains
            terminal -= gains
            f = self._driver(k, x, waiting, z, grad)
            if f is not None:
                paid += weights[LEAVING, k] * f
                waiting += weights[LEAVING, k] * f
            if self.simulation.payoff and weights[EXERCISABLE, k]:
                payoff = self._evaluated(self.simulation.payoff, k, x)
                stops = (payoff > waiting) & ((payoff != 0) | (not self.regressions.never_negative))
                np.copyto(paid, payoff, where=stops)
            if f is not None:
                paid += weights[ARRIVING, k] * f
        discount = weights[DISCOUNT, j + 1] / weights[DISCOUNT, j]
        responses = discount * np.array([paid, terminal]).reshape(2, -1, self._half)
        levels, terms = on_first_step(self._by_half(clouds.draws[0]), responses, self._degree)
        return levels.reshape(2, -1, 2), terms.reshape(2, -1, 2, *terms.shape[2:])

    def _hedge(self, k: int, x: Array, slope: Array) -> tuple[Array, Array]:
        """z and grad u (d, n) on inner paths, from the slope in the raw state."""
        diffusion, d = self.simulation.equation.derived(Diffusion), self.simulation.d
        assert diffusion.coefficients is not None
        prices = self.clouds.forward.coordinates[LOGARITHMIC, :, None] != 0
        grad = slope / np.where(prices, x, 1.0) if prices.any() else slope
        sigma = diffusion.coefficients(self.times[k], x)[d:]
        return sigma * grad if diffusion.diagonal else np.einsum("kjn,kn->jn", sigma.reshape(d, d, -1), grad), grad

    def _driver(self, k: int, x: Array, continuation: Array, z: Array, grad: Array) -> Array | None:
        """The driver at time k, after one step of the implicit equation for y."""
        if (driver := self.simulation.equation.derived(tamed_driver)) is None:
            return None
        f = self._evaluated(driver, k, x, y=continuation, z=z, grad=grad)
        if "y" in driver.variables:
            f = self._evaluated(driver, k, x, y=continuation + self.weights[LEAVING, k] * f, z=z, grad=grad)
        return f

    def _evaluated(self, formula: Formula, k: int, x: Array, **unknowns: Array) -> Array:
        """A formula's values on inner paths, or the equation's error for the first at which it is not finite."""
        values = formula(self.times[k], x, **unknowns)[0]
        if not (finite := np.isfinite(values)).all():
            bad = np.argmin(finite)
            y, z = (unknowns["y"][bad], unknowns["z"][:, bad]) if unknowns else (0.0, None)
            raise fault(self.simulation.equation, self.times[k], x[:, bad], y, z=z)
        return values
