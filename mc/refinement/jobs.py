"""The pieces in which a level's fresh paths go to threads or workers, and what comes back."""

from __future__ import annotations

from typing import NamedTuple

from fdbsde.formulas import Array


class Arrangement(NamedTuple):
    """How paths use Sobol points.

    Attributes
    ----------
    along_hedge : whether the best coordinates move W along the fit's z at the start, and not along its own axes.
    share : of the hedge that independent paths would hold. A hedge trades noise that the points remove well for a
        smaller one from every step, which they do not. So less of it can be better.
    """

    along_hedge: bool = True
    share: float = 1.0


class Job(NamedTuple):
    """Some spans of one replication's blocks of fresh paths, and their `arrangement` if the level is scrambled."""

    replication: int
    spans: list[range]
    arrangement: Arrangement | None = None


class Sums(NamedTuple):
    """A job's result: the fit's y and z at the start, and the sampler's sums over each span."""

    y: float
    z: Array
    by_span: list[Array]


def joined(parts: list[Sums]) -> Sums:
    """The results of one replication's jobs, as one."""
    return parts[0]._replace(by_span=[sums for part in parts for sums in part.by_span])
