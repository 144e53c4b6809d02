"""Where work runs: compilation and its cache, threads, clusters, memory and progress."""

from .cluster import bound, check_scheduler, distribute
from .compiling import COMPILE_TIMER
from .memory import shortage
from .progress import counted
from .threads import alone, checkpoint, in_parts, parallel_map, thread_count

__all__ = [
    "COMPILE_TIMER",
    "alone",
    "bound",
    "check_scheduler",
    "checkpoint",
    "counted",
    "distribute",
    "in_parts",
    "parallel_map",
    "shortage",
    "thread_count",
]
