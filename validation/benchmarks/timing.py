"""Timing, and the record of one comparison."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Ratio(NamedTuple):
    """`measured` must be at least `target`, or with `at_most` no more than it. An infinite target is none.

    `void` says why the ratio shows nothing, as when a side has missed the accuracy of the race.
    """

    name: str
    details: str
    measured: float
    target: float
    at_most: bool = False
    void: str = ""

    def cells(self) -> list[str]:
        holds = self.measured <= self.target if self.at_most else self.measured >= self.target
        target = f"{'at most' if self.at_most else 'at least'} {self.target:g}"
        verdict = "holds" if holds else "MISSED"
        if self.target == math.inf:
            target = verdict = ""
        return [self.name, self.details, f"{self.measured:.3g}", target, f"VOID: {self.void}" if self.void else verdict]


def best_time(work: Callable[[], Any], seconds: float = 1.0) -> tuple[float, Any]:
    """The shortest of at least two warm runs that fill about so many seconds, and the result."""
    result = work()
    times: list[float] = []
    while len(times) < 2 or sum(times) < seconds:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times), result


def _one_time(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def race(
    name: str,
    ours: Callable[[], Any],
    theirs: Callable[[], Any],
    truth: float,
    target: float,
    accuracy: float,
    once: bool = False,
) -> Ratio:
    """How many times faster our solution comes than a peer's value. Each must be within `accuracy` of the truth.

    With `once`, for work that takes many seconds, each side has a single run.
    """
    # In turns, so that a slow spell of the machine falls on both.
    timed = _one_time if once else functools.partial(best_time, seconds=0.3)
    rounds = [(timed(ours), timed(theirs)) for _ in range(1 if once else 3)]
    our_time, their_time = (min(seconds for seconds, _ in side) for side in zip(*rounds, strict=True))
    (_, solution), (_, value) = rounds[0]
    misses = {"ours": abs(solution.value - truth), "the peer": abs(value - truth)}
    details = (
        f"ours {our_time * 1e3:.3g} ms, off by {misses['ours']:.1e}; "
        f"peer {their_time * 1e3:.3g} ms, off by {misses['the peer']:.1e}"
    )
    void = " and ".join(f"{side} is not within {accuracy:g}" for side, miss in misses.items() if not miss <= accuracy)
    return Ratio(name, details, their_time / our_time, target, void=void)
