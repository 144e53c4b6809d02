"""How much memory a solver may plan to use."""

from __future__ import annotations

from .limits import group_memory, memory_rlimits

# Below this, asking the system would cost more than it could save.
_ALWAYS_THERE = 2**25
# The rest is left to the system, and to what a solver's own estimate misses.
_USABLE_SHARE = 0.9


def available_bytes() -> int:
    """The bytes that this process can still allocate, within the machine, its control groups and its rlimits."""
    import psutil

    held = psutil.Process().memory_info()
    under_rlimits = [limit.size - getattr(held, limit.counted) for limit in memory_rlimits()]
    return int(max(min(psutil.virtual_memory().available, group_memory(held.rss), *under_rlimits), 0))


def shortage(needed: float) -> str | None:
    """None if this many bytes can be allocated, and otherwise a phrase that says how much is needed and is there."""
    if needed <= _ALWAYS_THERE or needed <= (usable := _USABLE_SHARE * available_bytes()):
        return None
    digits = 3 if needed > 1.01 * usable else 6
    return f"needs {needed / 1e9:.{digits}g} GB of memory, and {usable / 1e9:.{digits}g} GB can be used"
