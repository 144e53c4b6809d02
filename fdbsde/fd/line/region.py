"""Where the nodes of a one-dimensional problem go: its coordinates, its domain, and the kinks that must be nodes.

The kernels of `survey` and `kinks` do the work. This adds what they cannot do: the reach of jumps and controls, the
kinks of stairs, narrow features and Python functions, and the messages for a model that fails.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from ...errors import SolverError, UnsupportedError
from ...formulas.tree import Array, Node, evaluate
from ..coordinates import MovingLine
from ..domain.axis import Axis
from ..domain.displacement import Displacement, displacement_by_control, displacement_by_jumps
from ..domain.extent import LIKELY, WIDE_EDGE, beyond_floating_point, even_states
from ..domain.region import Region
from .compiled import DRIFT, VARIANCE
from .kinks import SCAN_POINTS, find_kinks, gather_nodes, kink_times, with_kinks
from .pde import LinePde
from .survey import NO_DISPLACEMENT, is_sound, moves_too_far, survey_line

# A Python function shows its kinks only by its values, so it is scanned at more points.
_FINE_SCAN_POINTS = 16385


def _along_x(t: float, node: Node, x: Array) -> Array:
    return evaluate(node, t=t, x=x[None]) + 0 * x


class LineRegion(Region):
    """The domain of a problem at a width in deviations, to be meshed. If `movable`, it may follow the drift.

    It holds the domains of any `others` too. Those must all stand.
    """

    pde: LinePde
    coordinates: MovingLine

    def __init__(self, pde: LinePde, width: float, movable: bool, others: Sequence[Region] = ()) -> None:
        self.pde, line = pde, pde.compiled
        self.survey = survey = survey_line(line, float(width), movable, *self._displacements(width))
        self.coordinates = MovingLine(*survey.frame)
        self.extent, self.extents, self.bounds = survey.extent, [survey.extent], line.structure.traits.bounds
        if not is_sound(survey, line.maturity):
            raise self._failure()
        if others:
            self.extent = self.extents[0] = self._covering(0, survey.extent, others)
            self.survey = survey = survey._replace(extent=self.extent)
        kinks, are_all = find_kinks(line, survey) if pde.compiles_kinks else (np.zeros(0), False)
        self.kinks = kinks if are_all else self._scanned_kinks()
        self._foci, self.has_narrow_features = gather_nodes(line, survey, self.kinks)

    def _coefficients(self, node: float, coordinates: MovingLine) -> tuple[Array, Array, Array]:
        """The times of the survey, their shares of the maturity, and the coefficients (times, rows) at one node."""
        times, shares = self.pde.sample_times(self.pde.steady_coefficients and not coordinates.moves)
        rows = [self.pde.coefficient_formula(t, coordinates.state(t, np.array([node])))[:, 0] for t in times]
        return times, shares, np.array(rows)

    def _displacements(self, width: float) -> tuple[Displacement, Displacement]:
        """How far jumps, and how far a control, may move the state beyond its diffusion."""
        pde, line, control = self.pde, self.pde.compiled, self.pde.equation.control
        if not (pde.jumps or control):
            return NO_DISPLACEMENT, NO_DISPLACEMENT
        _, shares, rows = self._coefficients(line.start, MovingLine())
        logarithmic = line.structure.traits.logarithmic
        deviation = math.sqrt(shares @ rows[:, VARIANCE] * line.maturity)
        spread = deviation / line.start if logarithmic else deviation
        by_jumps = displacement_by_jumps(pde.jumps, spread, line.maturity, width) if pde.jumps else None
        by_control = displacement_by_control(control.reach[:, 0], spread, logarithmic, width) if control else None
        return by_jumps or NO_DISPLACEMENT, by_control or NO_DISPLACEMENT

    def _failure(self) -> SolverError | UnsupportedError:
        """The error for a survey that is not sound: a coefficient that is not finite, or else an overflow."""
        at_start, coordinates, node = self.survey.at_start, self.coordinates, self.extent.bad
        if not math.isfinite(at_start.variance + at_start.drift):
            coordinates, node = MovingLine(), self.extent.start
        elif math.isnan(node) or moves_too_far(self.survey.frame, self.pde.equation.maturity):
            return beyond_floating_point()
        times, _, rows = self._coefficients(node, coordinates)
        t = times[np.argmin(np.isfinite(rows[:, [VARIANCE, DRIFT]]).all(axis=1))]
        return self.pde.fault(t, coordinates.state(t, np.array([node])))

    def _scanned_kinks(self) -> Array:
        """The nodes at the kinks, the jumps and across the narrow features of formulas of any kind."""
        line, parts, kinks = self.pde.compiled, self.pde.kinks, np.zeros(0)
        scan = even_states(self.extent, SCAN_POINTS, WIDE_EDGE)
        fine_scan = even_states(self.extent, _FINE_SCAN_POINTS, WIDE_EDGE) if parts.opaque else scan
        for t in kink_times(line, self.survey).tolist():
            states = parts.points(
                lambda node, t=t: functools.partial(_along_x, t, node),  # type: ignore[misc]
                self.coordinates.state(t, scan),
                self.survey.scale,
                self.coordinates.state(t, fine_scan),
            )
            kinks = with_kinks(line, self.survey, kinks, t, states)
        return kinks

    def axis(self, k: int, cells: int) -> Axis:
        foci = np.vstack([self._foci, *self.quiet_foci[0]]) if self.quiet_foci else self._foci
        return Axis(self.extent, self.kinks, foci, cells, self.quiet_bounds(0))

    def window(self) -> tuple[Array, Array]:
        corners = even_states(self.extent, 2, LIKELY).clip(*self.extent.ends)
        return corners[:1], corners[1:]
