"""Tells the user early when a tolerance will take minutes, from the pace of the work so far."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable

from fdbsde.runtime import COMPILE_TIMER

# The usual time of a unit of work on one core.
SECONDS_A_UNIT = 5e-9
# A wait is announced from so many seconds on, and again if it proves to be so many times longer.
_LONG_WAIT, _LONGER = 60.0, 4.0
# The pace is known once the work has taken so many seconds.
_LEAST_TIMED = 0.5
_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60))
_LOG = logging.getLogger("fdbsde")


def in_words(seconds: float) -> str:
    """A length of time, to two digits at most."""
    name, size = next(((name, size) for name, size in _UNITS if seconds >= 1.5 * size), ("seconds", 1))
    return f"{float(f'{max(seconds / size, 2):.2g}'):.0f} {name}"


class Forecast:
    """Times the tasks of one solve toward `tol`. Without a tolerance the budget is small, and nothing is said."""

    def __init__(self, tol: float | None) -> None:
        self._tol, self._work, self._seconds, self._worth_saying = tol, 0.0, 0.0, _LONG_WAIT

    def run(self, task: Callable[[], None], work: float, ahead: float) -> None:
        """Run a task of this `work`, after a warning in the log if it or the least work `ahead` will take long."""
        pace = self._seconds / self._work if self._seconds > _LEAST_TIMED and self._work else 0.0
        if self._tol and (wait := pace * max(work, ahead)) > self._worth_saying:
            _LOG.warning(
                "tol = %g will take another %s or more; a larger tol is much quicker", self._tol, in_words(wait)
            )
            self._worth_saying = _LONGER * wait
        started = time.perf_counter() - COMPILE_TIMER.seconds()
        task()
        self._work += work
        self._seconds += max(time.perf_counter() - COMPILE_TIMER.seconds() - started, 0.0)
