"""Warnings about a statement that is valid, but perhaps not what was meant."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

# The warning filters belong to the whole process, so a thread must not silence anything through them.
_SILENCED = ContextVar("silenced", default=False)


def doubt(message: str, stacklevel: int) -> None:
    if not _SILENCED.get():
        warnings.warn(message, stacklevel=stacklevel + 1)


@contextlib.contextmanager
def without_doubts() -> Iterator[None]:
    """For a variant of a problem whose own doubts have been raised."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)
