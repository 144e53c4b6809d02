"""The walk of a one-dimensional `sde`: fixed nodes about a move apart, and Euler steps that land between them.

From the node x, a step goes to x + drift dt - diffusion sqrt(dt) or to x + drift dt + diffusion sqrt(dt), where the
next level is interpolated by a cubic.

An interface is a state at which a coefficient jumps or the noise ends. Each has a node, and they cut the nodes into
pieces. No move and no interpolation reaches from one piece into the next.
A window is a short stretch of time between two jumps or kinks of a coefficient (`windows`). A clearance is the small
distance from a kink at which a formula surely has the value of one side (`kinks`).
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import inner, kernel
from fdbsde.problem import Equation, fault

from .coefficients import SdeCoefficients
from .gaussian import level_times
from .kinks import KinkFinder
from .nodes import NodeTables
from .windows import breaks

# To tell a jump from a steep slope, a coefficient's change across one clearance is compared with that across _FURTHER
# clearances. The ratio is 1e4 for a slope, 100 for a square root, and about 1 for a jump. A ratio below _JUMP_RATIO
# marks an interface, so that noise that ends like a square root counts too.
_FURTHER, _JUMP_RATIO = 1e4, 200
_ROUNDING = 1e-9
# The Peclet number, 2 drift distance / noise^2, is clipped to the first two, beyond which the weights no longer change.
# Below the third, the limit at 0 replaces a quotient that would be 0 / 0.
_MOST_AGAINST, _MOST_ALONG, _SMALL_PECLET = -50.0, 1e12, 1e-6
# A window takes at most this many substeps for each step of the lattice.
_MOST_SUBSTEPS = 2
# Substeps are sized by the moves of the nodes within this many deviations of the start.
_LIKELY_DEVIATIONS = 3
# The rule that averages the coefficients over a part of a window. Its number of points is empirical.
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# The largest sum of the sizes of an interpolation's weights. A cubic on even nodes reaches 1.63, in their first cell.
_MOST_AMPLIFICATION = 2.0
# In so many cells at each end, where a wave between odd and even nodes could grow, a value stays within its cell's.
_END_CELLS = 3
_DOWN_AND_UP = np.array([[-1.0], [1.0]])


class Interface(NamedTuple):
    """The states just `below` and `above` a jump. Its `node` is the one with less noise, where a stopped path stays."""

    below: float
    above: float
    node: float


class _Piece(NamedTuple):
    """All `nodes` between two interfaces or ends, and the numbers of those that interpolation uses."""

    nodes: slice
    knots: NDArray[np.intp]


def interfaces(equation: Equation) -> list[Interface]:
    """The model's interfaces that lie strictly within the state's range, in order."""
    model, finder = equation.derived(SdeCoefficients), equation.derived(KinkFinder)
    places = np.union1d(*(finder.of(node) for node in model.formula.outputs))
    found: list[Interface] = []
    for place in places:
        x = place + finder.clearance(place) * np.array([-_FURTHER, -1, 1, _FURTHER])
        if not model.bounds[0] < x[0] < x[-1] < model.bounds[1] or (found and x[1] <= found[-1].above):
            continue
        far_below, below, above, far_above = np.array([model.formula(t, x) for t in model.times]).T
        change = np.abs(above - below)
        if np.any(change > np.maximum(np.abs(far_above - far_below) / _JUMP_RATIO, _ROUNDING * np.abs(above))):
            quieter_below = np.abs(below[1]).max() < np.abs(above[1]).max()
            found.append(Interface(x[1], x[2], x[1] if quieter_below else x[2]))
    return found


def exits(drift: Array, noise: Array, dt: float) -> tuple[Array, Array, Array]:
    """A step from an interface, from the coefficients below and above it, each (2,).

    Returns the distances to an exit on each side, and the weights of the changes in u up to them that give the change
    of the mean and the slope. They are exact if u has a continuous slope and its generator is constant.
    """
    outward = drift * np.array([-1.0, 1.0])
    distances = np.abs(noise) * np.sqrt(dt) + np.abs(drift) * dt
    if not distances.all():
        return distances, np.zeros(2), np.zeros(2)  # The path enters the side where it stands still.
    with np.errstate(all="ignore"):
        peclet = np.clip(2 * outward * distances / noise**2, _MOST_AGAINST, _MOST_ALONG)
        small = np.abs(peclet) < _SMALL_PECLET
        # On each side, the change in u is its outward slope times a scale, plus its generator times a time.
        scales = distances * np.where(small, 1.0, -np.expm1(-peclet) / peclet)
        times = np.where(small, (distances / noise) ** 2, (distances - scales) / outward)
    divisor = times @ scales[::-1]
    return distances, dt * scales[::-1] / divisor, np.array([-times[1], times[0]]) / divisor


@inner
def _lagrange(nodes: Array, values: Array, first: int, count: int, x: float) -> tuple[float, float]:
    """The polynomial through `count` nodes at x, and the sum of the sizes of its weights."""
    total = amplification = 0.0
    for a in range(first, first + count):
        top = bottom = 1.0
        for b in range(first, first + count):
            if b != a:
                top, bottom = top * (x - nodes[b]), bottom * (nodes[a] - nodes[b])
        total += values[a] * (top / bottom)
        amplification += abs(top / bottom)
    return total, amplification


@kernel
def interpolate(nodes: Array, values: Array, x: Array, out: Array) -> None:
    """Interpolate by a cubic, or by a lower degree where uneven gaps would make that unstable. Extrapolate linearly."""
    cell, last = 0, len(nodes) - 1
    for m in range(len(x)):
        while cell < last - 1 and nodes[cell + 1] < x[m]:
            cell += 1
        while cell > 0 and nodes[cell] > x[m]:
            cell -= 1
        for count in range(min(4, last + 1) if nodes[0] <= x[m] <= nodes[last] else 2, 1, -1):
            first = min(max(cell + 1 - count // 2, 0), last + 1 - count)
            out[m], amplification = _lagrange(nodes, values, first, count, x[m])
            if amplification <= _MOST_AMPLIFICATION:
                break
        if min(cell, last - 1 - cell) < _END_CELLS and nodes[0] <= x[m] <= nodes[last]:
            out[m] = min(max(out[m], min(values[cell], values[cell + 1])), max(values[cell], values[cell + 1]))


class SdeWalk:
    """All levels have the same nodes. They reach as far as the walk can, so nothing is truncated.

    Attributes
    ----------
    x : the nodes, of which number `centre` is the start.
    interfaces : by the number of its node, each one that the nodes reach.
    """

    d = 1
    # A move is a whole gap between nodes long, so a path may keep to every second node.
    move_in_gaps, stride = 1.0, 2

    def __init__(self, equation: Equation, steps: int, spare: int = 0) -> None:
        self.equation, self.model, self.steps = equation, equation.derived(SdeCoefficients), steps
        self.times, self.date_levels = level_times(equation, steps)
        self._breaks = equation.derived(breaks)
        self.move, self.shifts = math.sqrt(equation.maturity / steps), np.zeros((steps + 1, 1))
        start, known = float(equation.dynamics.start[0]), equation.derived(interfaces)
        # A start within a move of an interface would leave a very short gap. The nodes are then spaced from that
        # interface, and the start is an extra node that no interpolation uses.
        near = [each.node for each in known if len(self.model.nodes(self.move**2, start, each.node, 2)) <= 2]
        anchor = min(near, key=lambda node: abs(node - start), default=start)
        knots = np.union1d(*(self._nodes_toward(anchor, bound, steps + 2 * spare + 4) for bound in self.model.bounds))
        self.x = np.union1d(knots, [start])
        self.centre = int(np.searchsorted(self.x, start))
        self.interfaces = {int(np.searchsorted(self.x, each.node)): each for each in known if each.node in knots}
        numbers = np.searchsorted(self.x, knots)
        self._pieces = [
            _Piece(slice(first, last + 1), numbers[(first <= numbers) & (numbers <= last)])
            for first, last in pairwise([0, *self.interfaces, len(self.x) - 1])
        ]
        tables = np.tile(self.x, (2, 1, 1, 1))
        self.nodes = NodeTables(tables, logarithmic=False, least=len(self.x), growth=0, top=steps)

    def _nodes_toward(self, anchor: float, bound: float, count: int) -> Array:
        """The anchor and up to `count` more nodes, with one on each interface on the way."""
        upward, known = bound > anchor, self.equation.derived(interfaces)
        beyond = {each.node: each.above if upward else each.below for each in known}
        ahead = sorted((node for node in beyond if min(anchor, bound) < node < max(anchor, bound)), reverse=not upward)
        nodes = [anchor]
        for end in [*ahead, bound]:
            piece = self.model.nodes(self.move**2, beyond.get(nodes[-1], nodes[-1]), end, count + 1 - len(nodes))[1:]
            # The node before an interface must be a whole move from it.
            crowded = end != bound and len(piece) > 1 and piece[-1] == end
            nodes += (np.delete(piece, -2) if crowded else piece).tolist()
            if nodes[-1] != end:
                break
        return np.array(nodes)

    def size(self, level: int) -> int:
        return len(self.x)

    def states(self, level: int, indices: Array) -> Array:
        return np.interp(indices, np.arange(len(self.x)), self.x)

    def indices(self, level: int, x: Array) -> Array:
        return np.interp(x, self.x, np.arange(len(self.x)), left=np.nan, right=np.nan)

    def gather(self, level: int, values: Array) -> None:
        """Replace the next level's values by those after each node's down move and then after its up move."""
        t, end, n = self.times[level], self.times[level + 1], len(self.x)
        edges = np.array([t, *self._breaks[(self._breaks > t) & (self._breaks < end)], end])
        starts, ends = self.model.windows.T
        if len(starts) and np.any((starts < end) & (ends > t)):
            values[: 2 * n] = self._through_window(values[:n], edges).ravel()
            return
        drift, noise = self.model.formula((t + end) / 2, self.x)
        if len(edges) > 2:
            pieces = np.array([self.model.formula(middle, self.x) for middle in (edges[1:] + edges[:-1]) / 2])
            shares = np.diff(edges) / (end - t)
            drift, noise = shares @ pieces[:, 0], np.copysign(np.sqrt(shares @ pieces[:, 1] ** 2), noise)
        values[: 2 * n] = self._moved(values[:n], drift, noise, t, end - t).ravel()

    def _through_window(self, values: Array, edges: Array) -> Array:
        """The values (2, nodes) after the down and the up move, for a step that holds a window.

        Each stretch between the `edges` is crossed in substeps, with its mean drift and variance. There are enough of
        them that one moves the state by about a gap at most.
        """
        reach = math.ceil(_LIKELY_DEVIATIONS * math.sqrt(self.steps))
        likely, gaps = slice(max(self.centre - reach, 0), self.centre + reach + 1), np.gradient(self.x)
        noise_integral = np.zeros(len(self.x))
        for start, end in list(pairwise(edges))[::-1]:
            length = end - start
            samples = np.array([self.model.formula(t, self.x) for t in start + length * (1 + _ABSCISSAE) / 2])
            drift = _WEIGHTS @ samples[:, 0] / 2
            noise = np.copysign(np.sqrt(_WEIGHTS @ samples[:, 1] ** 2 / 2), samples[0, 1])
            substep_rates = np.maximum((noise / gaps) ** 2, np.abs(drift / gaps) * math.sqrt(self.steps))
            needed = np.nan_to_num(np.median(substep_rates[likely] * length))
            count = math.ceil(np.clip(needed, 1, _MOST_SUBSTEPS * self.steps))
            for _ in range(count):
                values = self._moved(values, drift, noise, start, length / count).mean(axis=0)
            noise_integral += noise * length
        # The substeps gave only the mean. Two values about it let the kernel find Z, as du/dx times the mean noise.
        return values + _DOWN_AND_UP * np.gradient(values, self.x) * noise_integral / math.sqrt(edges[-1] - edges[0])

    def _moved(self, values: Array, drift: Array, noise: Array, t: float, dt: float) -> Array:
        """The values (2, nodes) after each node's down move and up move."""
        landing = self.x + drift * dt + _DOWN_AND_UP * noise * math.sqrt(dt)
        if not (finite := np.isfinite(landing)).all():
            bad = np.nonzero(~finite)[1]
            raise fault(self.equation, t + dt / 2, self.x[bad[np.argmin(np.abs(bad - self.centre))]])
        lower, upper = self.model.bounds
        reflected = np.where(landing > upper, 2 * upper - landing, landing)
        landing = np.clip(np.where(landing < lower, 2 * lower - landing, reflected), lower, upper)
        if not self.interfaces and len(self._pieces[0].knots) == len(self.x):
            return self._read(slice(None), values, landing)
        moved = np.empty_like(landing)
        for piece in self._pieces:
            moved[:, piece.nodes] = self._within_piece(piece, values, landing[:, piece.nodes])
        for number, (node, interface) in enumerate(self.interfaces.items()):
            mean, slope = self._from_interface(number, interface, values, values[node], t, dt)
            moved[:, node] = mean + _DOWN_AND_UP[:, 0] * slope * noise[node] * math.sqrt(dt)
        return moved

    def _read(self, nodes: NDArray[np.intp] | slice, values: Array, x: Array) -> Array:
        """The values at x, interpolated from these nodes alone."""
        known, out = self.x[nodes], np.empty(x.shape)
        if len(known) == 1:
            return np.full(x.shape, values[nodes][0])
        interpolate(known, values[nodes], x.ravel(), out.reshape(-1))
        return out

    def _within_piece(self, piece: _Piece, values: Array, landing: Array) -> Array:
        """The values where moves land. A move ends at an interface, and is then reweighted to keep the mean."""
        first, last = piece.nodes.start, piece.nodes.stop - 1
        low = self.x[first] if first in self.interfaces else -math.inf
        high = self.x[last] if last in self.interfaces else math.inf
        ends = landing.clip(low, high)
        landed = self._read(piece.knots, values, ends)
        for node in np.flatnonzero((ends != landing).any(axis=0) & (ends[0] != ends[1])):
            (down, up), (u_down, u_up), free_mean = ends[:, node], landed[:, node], landing[:, node].mean()
            mean = np.clip(free_mean, min(down, up), max(down, up))
            landed[:, node] = u_down + (u_up - u_down) / (up - down) * (mean - down + landing[:, node] - free_mean)
        return landed

    def _from_interface(
        self, number: int, interface: Interface, values: Array, here: float, t: float, dt: float
    ) -> tuple[float, float]:
        """The mean of u after a step from an interface, and its slope there."""
        drift, noise = self.model.formula(t + dt / 2, np.array([interface.below, interface.above]))
        distances, for_mean, for_slope = exits(drift, noise, dt)
        changes = np.zeros(2)
        for side, (_, knots) in enumerate(self._pieces[number : number + 2]):
            place = interface.node + _DOWN_AND_UP[side] * distances[side]
            changes[side] = self._read(knots, values, place.clip(self.x[knots[0]], self.x[knots[-1]]))[0] - here
        return here + float(for_mean @ changes), float(for_slope @ changes)
