"""Where the nodes of a one-dimensional problem go: its frame, its domain, and the kinks that must be nodes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...formulas import roots, tree
from ...formulas.calculus import derivative, switches
from ...formulas.compiler import Formula
from ...formulas.tree import Array, Node, evaluate
from ...problem.dynamics import GaussianDynamics
from ...problem.equation import Equation
from ..extent import LIKELY, Axis, Focus, Probe, Reach, envelope, probe, reflection_notes
from ..pde import Pde
from .march import BY_SLOPE, DRIFT, VARIANCE

# When the drift carries the state further than this many deviations, the mesh moves with it.
_CARRIED_DEVIATIONS = 1.5
# The nodes gathered at the kinks, or at the start, against 1 for those spread over the domain.
_FOCUS_SHARE = 0.5


class LinePde(Pde):
    """The PDE in one dimension, compiled."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.coefficient_formula = Formula([self.covariance[0][0], self.drift[0], self.reaction, self.source], 1)
        slopes = [derivative(self.nonlinear, symbol) for symbol in (("y", None), ("grad", 0))]
        self.nonlinear_formula = None if self.linear else Formula([self.nonlinear, *slopes], 1)
        self.terminal_formula = Formula([self.terminal], 1)
        self.payoff_formula = None if self.payoff is None else Formula([self.payoff], 1)
        self.steady_coefficients = "t" not in self.coefficient_formula.variables
        self.steady = self.steady_coefficients and not (
            equation.american and self.payoff and "t" in self.payoff.variables
        )
        self.shapes = [self.terminal, *filter(None, [self.payoff])]
        self.switches = switches(self.shapes, frozenset({"x", "t"})) + switches(self.coefficients, frozenset({"x"}))
        self.switches = [switch for switch in self.switches if "x" in switch.variables]
        self.opaque = [shape for shape in self.shapes if any(node.op == "call" for node in tree.walk([shape]))]


class Frame(NamedTuple):
    """A node at X stands at x = X exp(growth t) + velocity t."""

    growth: float = 0.0
    velocity: float = 0.0

    def state(self, t: Array | float, nodes: Array) -> Array:
        return nodes * np.exp(self.growth * t) + self.velocity * t if any(self) else nodes

    def node(self, t: Array | float, x: Array) -> Array:
        return (x - self.velocity * t) * np.exp(-self.growth * t) if any(self) else x


class Layout:
    """The domain of a problem at a width in deviations, ready to be meshed."""

    def __init__(self, pde: LinePde, width: float, movable: bool) -> None:
        equation, dynamics = pde.equation, pde.equation.dynamics
        self.pde, self.frame = pde, Frame()
        self._maturity, self._start = equation.maturity, float(dynamics.start[0])
        self._logarithmic = dynamics.logarithmic[0]
        self._times, self._spans = self.pde.sample_times(pde.steady_coefficients)
        here = self._coefficients(np.array([self._start]))
        if not np.isfinite(here).all():
            raise pde.fault(self._times[np.argmin(np.isfinite(here).all(axis=(1, 2)))], np.array([self._start]))
        self._variance, self._drift = self._spans @ here[:, :, 0]
        deviation, carried = math.sqrt(self._variance * self._maturity), abs(self._drift) * self._maturity
        self.scale = max(deviation, carried, 1e-3 * abs(self._start)) or 1.0
        self.bounds = float(pde.domain.lower[0]), float(pde.domain.upper[0])
        probed = probe(self._start, *self.bounds, self._logarithmic, self.scale)

        self._pushes = (0.0, 0.0)
        if not pde.linear:
            self._pushes = self._driver_drifts(self._reach(probed, width))
        if movable:
            self._choose_frame(deviation)
        self.reach = self._reach(probed, width)
        self.kinks = self._kinks()

    def _coefficients(self, nodes: Array) -> Array:
        """The variance and the drift in the frame: shape (times, 2, nodes)."""
        samples = np.empty((len(self._times), 2, nodes.size))
        with np.errstate(all="ignore"):
            for sample, t in zip(samples, self._times, strict=True):
                x = self.frame.state(t, nodes.ravel())
                sample[:] = self.pde.coefficient_formula(t, x)[[VARIANCE, DRIFT]]
                if any(self.frame):
                    shrink = math.exp(-self.frame.growth * t)
                    sample[0] *= shrink**2
                    sample[1] = (sample[1] - self.frame.growth * x - self.frame.velocity) * shrink
        return samples

    def _driver_drifts(self, reach: Reach) -> tuple[float, float]:
        """The least and the greatest drift that the nonlinear term adds, in units of `_noise`."""
        assert self.pde.nonlinear_formula is not None
        x = reach.state(reach.scan(9, LIKELY))
        with np.errstate(all="ignore"):
            values = self.pde.terminal_formula(self._maturity, x)[0]
            slopes = np.gradient(values, x)
            # Tiny slopes of both signs find the drift of a driver like |z| even where the payoff is flat.
            tiny = np.full_like(x, 1e-9)
            y, grad = np.concatenate([values, 0 * tiny, 0 * tiny]), np.concatenate([slopes, tiny, -tiny])
            x = np.tile(x, 3)
            noise = self._noise(self._spans @ self._coefficients(x)[:, 0], x if self._logarithmic else self.scale)
            drifts = np.concatenate([
                self.pde.nonlinear_formula(t, x, y=y, grad=grad, extra=0 * x)[BY_SLOPE] / noise
                for t in (0.0, 0.5 * self._maturity, 0.9 * self._maturity)
            ])  # fmt: skip
        drifts = drifts[np.isfinite(drifts)]
        return (float(drifts.min()), float(drifts.max())) if len(drifts) else (0.0, 0.0)

    def _noise(self, variance: Array, unit: Array | float) -> Array:
        return np.maximum(np.sqrt(variance), 1e-7 * unit / math.sqrt(self._maturity))

    def _choose_frame(self, deviation: float) -> None:
        """Move with a dominant drift, which leaves nothing to upwind. An obstacle's kinks need a mesh that stands."""
        unit = self._start if self._logarithmic else self.scale
        drift = self._drift + float(self._noise(self._variance, unit)) * sum(self._pushes) / 2
        movable = isinstance(self.pde.equation.dynamics, GaussianDynamics) and not self.pde.equation.american
        if movable and abs(drift) * self._maturity > _CARRIED_DEVIATIONS * deviation:
            self.frame = Frame(growth=drift / unit) if self._logarithmic else Frame(velocity=drift)
            self._times, self._spans = self.pde.sample_times(steady=False)

    def _reach(self, probed: Probe, width: float) -> Reach:
        samples = self._coefficients(probed.middles).reshape(len(self._times), 2, 2, -1)
        pushes: Array | float = 0.0
        if any(self._pushes):
            noise = self._noise(np.tensordot(self._spans, samples[:, 0], 1), probed.unit)
            pushes = noise * np.array([[-self._pushes[0]], [self._pushes[1]]])
        rows = envelope(samples, self._spans, pushes)
        reach = Reach(probed, self.bounds, self._logarithmic, rows, self._maturity, width)
        if reach.bad is not None:
            finite = np.isfinite(self._coefficients(np.array([reach.bad]))).all(axis=(1, 2))
            t = self._times[np.argmin(finite)]
            raise self.pde.fault(t, self.frame.state(t, np.array([reach.bad])))
        reach.require_finite()
        return reach

    def _kinks(self) -> Array:
        """The nodes at which the terminal function, the payoff or a coefficient has a kink or a jump."""
        pde, maturity = self.pde, self._maturity

        def along_x(node: Node) -> roots.Function:
            return lambda x: evaluate(node, t=maturity, x=x[None]) + 0 * x

        def scan(count: int) -> Array:
            return self.frame.state(maturity, self.reach.state(self.reach.scan(count)))

        found = roots.sign_changes([(switch, along_x(switch)) for switch in pde.switches], scan(513), self.scale)
        for shape in pde.opaque:
            found = roots.distinct(np.append(found, roots.corners(along_x(shape), scan(16385), self.scale)), self.scale)
        if pde.equation.american and pde.payoff_formula is not None and len(found):
            # A holder can stop on the better side of a jump, so the node must see that side.
            margin = 2 * roots.precision(found, self.scale)
            below, above = (pde.payoff_formula(maturity, found + side * margin)[0] for side in (-1, 1))
            jumps = np.abs(above - below) > 1e-9 * (np.abs(above) + np.abs(below) + np.abs(found))
            found = found + np.where(jumps, np.sign(above - below) * margin, 0)
        return self.frame.node(maturity, found)

    def axis(self, cells: int) -> Axis:
        reach, deviation = self.reach, self.reach.deviation
        distances = reach.distance(self.kinks)
        # A kink matters as far as the state is likely to come by it.
        beyond = (distances - np.clip(distances, *reach.stops[:, 0])) / deviation
        weights = np.exp(-0.125 * beyond**2)
        weights *= _FOCUS_SHARE / max(1.0, weights.sum())
        foci = [Focus(at, deviation / 2, share) for at, share in zip(distances, weights, strict=True)][:16]
        if self.pde.equation.american and self._variance > 0:
            # Against a strong drift, the value of waiting lives in a layer this thin.
            layer = math.sqrt(self._variance) / max(abs(self._drift), 1e-300)
            foci.append(Focus(0.0, min(layer, deviation) / 2, _FOCUS_SHARE))
        return Axis(reach, self.kinks, foci, cells, (self._quiet_wall(0), self._quiet_wall(1)))

    def _quiet_wall(self, side: int) -> bool:
        return self.reach.wide_walls[side] and self.pde.domain.is_quiet(0, self.bounds[side])

    def notes(self) -> tuple[str, ...]:
        return reflection_notes("x", self.reach, self.bounds, (self._quiet_wall(0), self._quiet_wall(1)))
