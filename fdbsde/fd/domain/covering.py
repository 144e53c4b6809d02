"""One extent that holds several, for models that share a grid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...formulas.tree import Array
from .extent import EDGE, LIKELY, WIDE_EDGE, Extent


def _states(extent: Extent) -> Array:
    """The states of an extent's table, with its exact ends."""
    states = extent.state(extent.distances)
    states[[0, -1]] = extent.ends
    return states


def covering(extents: Sequence[Extent]) -> Extent:
    """The extent whose stops are the outermost of all. It has the widest one's distances, as far as those go."""
    widest = max(extents, key=lambda each: np.ptp(each.state(each.stops[:, LIKELY])))
    states, distances = _states(widest), widest.distances
    for each in extents:
        others = _states(each)
        below, above = others < states[0], others > states[-1]
        # Beyond, distances grow as those of the extent that reaches there.
        lower, upper = each.distance(states[[0, -1]].clip(*each.ends))
        distances = np.concatenate(
            [each.distances[below] - lower + distances[0], distances, each.distances[above] - upper + distances[-1]]
        )
        states = np.concatenate([others[below], states, others[above]])
    logarithmic = widest.logarithmic and states[0] > 0
    table = widest._replace(
        logarithmic=logarithmic, coordinates=np.log(states) if logarithmic else states, distances=distances
    )
    reached = np.array([each.state(each.stops) for each in extents])
    outermost = np.array([reached[:, 0].argmin(axis=0), reached[:, 1].argmax(axis=0)])
    stops = table.distance(np.take_along_axis(reached, outermost[None], axis=0)[0])

    def of_outermost(field: str, stop: int) -> tuple[bool, bool]:
        lower, upper = (getattr(extents[outermost[side, stop]], field)[side] for side in range(2))
        return lower, upper

    return table._replace(
        ends=(float(states[0]), float(states[-1])),
        stops=stops,
        bounded=of_outermost("bounded", EDGE),
        wide_bounded=of_outermost("wide_bounded", WIDE_EDGE),
        returning=of_outermost("returning", EDGE),
    )
