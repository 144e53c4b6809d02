"""Where kernels run.

Every kernel ends in the arguments (first, end, sums, space, report): its range of jobs, and arrays with a row for each
thread or block of threads. So one source serves the CPU here and a GPU in `cuda`.
A job is a kernel's unit of work, such as a block of paths. Kernels cannot raise, so `report` records a bad value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import aligned_zeros
from fdbsde.problem import Equation, fault
from fdbsde.runtime import distribute, parallel_map

from .lanes import BLOCK
from .paths import ForwardScheme

Item = TypeVar("Item")
Result = TypeVar("Result")


class Launch(NamedTuple):
    """A kernel's `jobs`, which a CPU takes a `chunk` at a time, with `rows` of work space.

    They add to `width` sums. With `segments` they fall into so many equal runs, each of which has `width` sums of its
    own, which a kernel finds with `lanes.in_segment`. Their jobs are numbered from 0.
    """

    kernel: Callable[..., None]
    arguments: tuple[Any, ...]
    jobs: range
    chunk: int
    rows: int
    width: int = 0
    segments: int = 0


def new_reports(count: int, d: int) -> Array:
    """Rows of the step of the first value that was not finite, or -1, and the state, y and z there."""
    reports = np.zeros((count, 2 * d + 2))
    reports[:, 0] = -1.0
    return reports


def raise_reported(reports: Array, equation: Equation, forward: ForwardScheme) -> None:
    """Raise the error that names the formula at fault, if a kernel has met a value that is not finite."""
    d = equation.dimension
    for report in reports[reports[:, 0] >= 0]:
        raise fault(equation, forward.times[int(report[0])], report[1 : 1 + d], report[1 + d], z=report[2 + d :])


@dataclass(frozen=True)
class Processor:
    """The CPU. Chunks are fixed and summed in order, so no result depends on the number of threads."""

    # The coordinates of paths up to which small pieces of work are worth joining into one launch.
    batch_size: ClassVar[int] = 0

    def repeated(self, block: Array, count: int) -> Any:
        """So many copies of a block of numbers, as one array that stays where kernels run."""
        return np.full((count, *block.shape), block)

    def copy(self, kept: Any) -> Any:
        return kept.copy()

    def replicate(self, function: Callable[[Item], Result], jobs: Iterable[Item]) -> Iterator[Result]:
        """The results, in order, of independent jobs that make the same launches. A GPU makes those together."""
        return parallel_map(function, jobs)

    def distribute(
        self, scheduler: Any, recipe: Callable[[], Callable[[Item], Result]], jobs: Sequence[Item]
    ) -> Iterator[Result]:
        """Yield `recipe()(job)` for each job in order: from the cluster if there is one, and else as replications."""
        return self.replicate(recipe(), jobs) if scheduler is None and jobs else distribute(scheduler, recipe, jobs)

    def execute(self, launch: Launch, d: int) -> tuple[Array, Array]:
        """The sums, with a row for each segment if there are any, and the reports."""
        shape = max(launch.segments, 1), launch.width
        # Chunks of whole segments write to different rows, and so can share one array.
        are_whole = launch.segments > 0 and launch.chunk * launch.segments % len(launch.jobs) == 0
        shared = np.zeros(shape) if are_whole else None

        def run(first: int) -> tuple[Array, Array]:
            sums, report = np.zeros(shape) if shared is None else shared, new_reports(1, d)
            end, space = min(first + launch.chunk, launch.jobs.stop), aligned_zeros(launch.rows * BLOCK)[None]
            launch.kernel(*launch.arguments, first, end, sums, space, report)
            return sums, report[0]

        sums, reports = zip(*parallel_map(run, launch.jobs[:: launch.chunk]), strict=True)
        totals = np.sum(sums, axis=0) if shared is None else shared
        return totals if launch.segments else totals[0], np.array(reports)

    def run(self, launch: Launch, equation: Equation, forward: ForwardScheme) -> Array:
        """The sums. Raises if the kernel met a value that is not finite."""
        sums, reports = self.execute(launch, equation.dimension)
        raise_reported(reports, equation, forward)
        return sums


CPU = Processor()
