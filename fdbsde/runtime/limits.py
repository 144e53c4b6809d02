"""What the system allows this process: its rlimits, and the limits of its control groups, v1 and v2.

The command reads these before it imports numpy, so only the standard library is used.
"""

from __future__ import annotations

import contextlib
import functools
import math
import re
import sys
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROCESS = Path("/proc/self")
# The limit, the use, and the prefix in memory.stat of the counts that include subgroups; for v2 and for v1.
_MEMORY_FILES = (("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"))
# v1 has no word for "no limit", and gives a number near 2^63.
_UNLIMITED = 2**62


class Rlimit(NamedTuple):
    """A limit of `size` bytes, set by the shell's `command`, on the field `counted` of psutil's `memory_info`."""

    size: int
    command: str
    counted: str


def memory_rlimits() -> list[Rlimit]:
    """The limits that are set on the address space and on data. Only Linux enforces them on mapped memory."""
    if sys.platform != "linux":
        return []
    import resource

    kinds = ((resource.RLIMIT_AS, "ulimit -v", "vms"), (resource.RLIMIT_DATA, "ulimit -d", "data"))
    found = [Rlimit(resource.getrlimit(kind)[0], command, counted) for kind, command, counted in kinds]
    return [limit for limit in found if limit.size != resource.RLIM_INFINITY]


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""


def _unescaped(field: str) -> str:
    """A path from mountinfo, which writes a space as a backslash and its octal code."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


@functools.cache
def _groups(process: Path, controller: str) -> list[Path]:
    """The folders of the process's own group and of all its ancestors that are mounted."""
    own = {}
    for line in _read(process / "cgroup").splitlines():
        with contextlib.suppress(ValueError):
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    folders = []
    for line in _read(process / "mountinfo").splitlines():
        with contextlib.suppress(ValueError):
            mount, _, system = line.partition(" - ")
            (root, point), (kind, *_, options) = map(_unescaped, mount.split()[3:5]), system.split()
            if kind in own and (kind == "cgroup2" or controller in options.split(",")):
                # A container sees only the part of the tree below `root`.
                below = own[kind].relative_to(root)
                if ".." not in below.parts:
                    folders += [Path(point, each) for each in (below, *below.parents)]
    return folders


def _used(group: Path, usage: str, prefix: str) -> int:
    """The bytes that a group's processes use, without the cached files that the kernel would drop if need be."""
    try:
        counts = dict(line.split() for line in _read(group / "memory.stat").splitlines())
        cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
        return int(_read(group / usage)) - cached
    except ValueError:
        return 0


def group_memory(resident: int) -> float:
    """The bytes left in the fullest control group, each of which holds at least this process's `resident` bytes."""
    left = math.inf
    for group in _groups(_PROCESS, "memory"):
        for limit, usage, prefix in _MEMORY_FILES:
            with contextlib.suppress(ValueError):
                if (size := int(_read(group / limit))) < _UNLIMITED:
                    left = min(left, size - max(_used(group, usage, prefix), resident))
    return left


def group_cores() -> float:
    """The smallest CPU quota of the control groups, in cores."""
    cores = math.inf
    for group in _groups(_PROCESS, "cpu"):
        words = _read(group / "cpu.max").split() or [_read(group / f"cpu.cfs_{x}_us") for x in ("quota", "period")]
        with contextlib.suppress(ValueError):
            quota, period = map(int, words)  # No quota is "max" in v2, and -1 in v1.
            if quota > 0 and period > 0:
                cores = min(cores, quota / period)
    return cores
