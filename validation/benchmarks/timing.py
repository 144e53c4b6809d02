"""Timing, and the record of one comparison."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Ratio(NamedTuple):
    """`measured` must be at least `target`, or with `at_most` no more than it. An infinite target is none."""

    name: str
    details: str
    measured: float
    target: float
    at_most: bool = False

    def cells(self) -> list[str]:
        holds = self.measured <= self.target if self.at_most else self.measured >= self.target
        target = f"{'at most' if self.at_most else 'at least'} {self.target:g}"
        if self.target == math.inf:
            return [self.name, self.details, f"{self.measured:.3g}", "", ""]
        return [self.name, self.details, f"{self.measured:.3g}", target, "holds" if holds else "MISSED"]


def best_time(work: Callable[[], Any], seconds: float = 1.0) -> tuple[float, Any]:
    """The shortest of at least two warm runs that fill about so many seconds, and the result."""
    result = work()
    times: list[float] = []
    while len(times) < 2 or sum(times) < seconds:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times), result


def race(name: str, ours: Callable[[], Any], theirs: Callable[[], Any], truth: float, target: float) -> Ratio:
    """How many times faster our solution comes than a peer's value, with the true error of each."""
    (our_time, solution), (their_time, value) = best_time(ours), best_time(theirs)
    details = (
        f"ours {our_time * 1e3:.3g} ms, off by {abs(solution.value - truth):.1e}; "
        f"peer {their_time * 1e3:.3g} ms, off by {abs(value - truth):.1e}"
    )
    return Ratio(name, details, their_time / our_time, target)
