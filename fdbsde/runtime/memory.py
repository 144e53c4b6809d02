"""How much memory a solver may plan to use."""

from __future__ import annotations

import contextlib
from pathlib import Path

# Below this, asking the system would cost more than it could save.
_ALWAYS_THERE = 2**27
# The rest is left to the system, and to what a solver's own estimate misses.
_USABLE_SHARE = 0.9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    import psutil

    available = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            available = min(available, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
    return int(available)


def shortage(needed: float) -> str | None:
    """None if this many bytes can be allocated, and otherwise the two sizes in words."""
    if needed <= _ALWAYS_THERE or needed <= (usable := _USABLE_SHARE * available_bytes()):
        return None
    digits = 3 if needed > 1.01 * usable else 6
    return f"needs {needed / 1e9:.{digits}g} GB of memory, and {usable / 1e9:.{digits}g} GB can be used"
