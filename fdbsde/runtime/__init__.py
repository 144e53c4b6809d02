"""Where work runs: compilation and its cache, threads, clusters, memory and progress."""

from .cluster import bound, check_scheduler, distribute
from .memory import shortage
from .progress import counted
from .threads import checkpoint, in_parts, parallel_map

__all__ = ["bound", "check_scheduler", "checkpoint", "counted", "distribute", "in_parts", "parallel_map", "shortage"]
