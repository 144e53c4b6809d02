"""Check every GPU kernel against the CPU in both precisions, and time each method beside all cores.

Without a GPU, the kernels run under numba's simulator and nothing is timed. Exits 1 if a result disagrees.
"""

from __future__ import annotations

import argparse
import importlib.metadata
import importlib.util
import itertools
import multiprocessing
import os
import platform
import re
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

# The GPU memory that one process may need, for its context and its largest solve.
_BYTES_PER_PROCESS = 4e9
_SIMULATED = "No GPU was found. The kernels ran at tiny sizes under numba's simulator, and nothing was timed."


def _machine() -> str:
    """The GPU, the processor and the versions, as a sentence."""
    from numba import cuda

    about = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", about.read_text()) if about.exists() else []
    hardware = f"{cuda.get_current_device().name} and {names[0] if names else platform.machine()}"
    versions = ", ".join(f"{each} {importlib.metadata.version(each)}" for each in ("numpy", "numba", "numba-cuda"))
    return f"On {hardware}, with Python {platform.python_version()}, {versions}."


def _compile(method: str, precision: str) -> None:
    """Put the machine code of a timed solve in the cache."""
    from .benchmarks.gpu import solver

    solver(method)(device="cuda", precision=precision)


def _agreement(on_gpu: bool) -> Iterator[list[str]]:
    """Yield a row for each run and precision. Processes share them, since nearly all the time goes to compiling."""
    from numba import cuda

    from fdbsde.runtime import thread_count

    from . import devices
    from .benchmarks.gpu import JOBS
    from .benchmarks.timing import Ratio

    cases = list(itertools.product(devices.RUNS if on_gpu else devices.BY_METHOD, devices.ROUNDING))
    processes = thread_count()
    if on_gpu:
        processes = max(min(processes, int(cuda.current_context().get_memory_info().free / _BYTES_PER_PROCESS)), 1)
    else:
        os.environ["NUMBA_ENABLE_CUDASIM"] = "1"
    spawning = multiprocessing.get_context("spawn")  # A fork cannot use its parent's CUDA context.
    with ProcessPoolExecutor(processes, spawning, None if on_gpu else devices.use_two_blocks) as pool:
        compiled = [pool.submit(_compile, *each) for each in itertools.product(JOBS, devices.ROUNDING) if on_gpu]
        distances = [pool.submit(devices.distance, *case) for case in cases]
        for (label, precision), distance in zip(cases, distances, strict=True):
            name, most = f"{label}: the distance from the CPU in {precision}", devices.ROUNDING[precision]
            yield Ratio(name, devices.RUNS[label][0], distance.result(), most, at_most=True).cells()
        for each in compiled:
            each.result()


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.gpu", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output", help="where gpu.md goes")
    arguments, started = parser.parse_args(argv), time.perf_counter()
    if importlib.util.find_spec("numba_cuda") is None:
        parser.exit(2, 'numba-cuda is missing; install it with: pip install -e ".[gpu]"\n')
    # Before NumPy is imported, which reads these once.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    from numba import cuda

    from mc.engine.cuda.translation import SIMULATED

    from .benchmarks.gpu import JOBS, against_all_cores
    from .report import Report

    report, on_gpu = Report(arguments.output, quick=False), cuda.is_available() and not SIMULATED
    note = _machine() if on_gpu else _SIMULATED
    print(note, flush=True)
    agreement = [_printed(row) for row in _agreement(on_gpu)]
    times = [_printed(ratio.cells()) for method in JOBS if on_gpu for ratio in against_all_cores(method)]
    disagreements = sum(row[-1] != "holds" for row in agreement)
    summary = f"{disagreements} disagreements in {time.perf_counter() - started:.0f} s"
    header = ["comparison", "details", "measured", "target", "verdict"]
    report.plain_table("gpu", "The GPU against the CPU", header, agreement + times, f"{note} {summary}.")
    print(f"{summary}; the report is {arguments.output / 'gpu.md'}")
    return 1 if disagreements else 0


def _printed(row: list[str]) -> list[str]:
    print(" | ".join(row), flush=True)
    return row


if __name__ == "__main__":
    sys.exit(main())
