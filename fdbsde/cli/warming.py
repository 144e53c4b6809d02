"""`fdbsde warm`: small solves that leave their machine code in the cache, in a process for each core.

numba compiles under one lock, so threads would take turns.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, SolverError, UnsupportedError
from ..problem.files import load
from ..problem.portfolio_files import load_portfolio
from ..runtime import cache
from ..runtime.threads import parallel_map
from ..solving.dispatch import capable_methods, solve
from ..studies.exposure import risk
from ..studies.netting.study import xva
from ..studies.tables import solve_many

# This stands for a method in the job that compiles the further kernels of `fd` on a line.
_TABLES = "tables and sensitivities"
# This stands for one in the job that compiles the pass of `xva`.
_NETTING = "netting sets"
_FITTED = {"steps": 2, "paths": 256, "training": 256}
_SMALL: dict[str, dict[str, Any]] = {
    "fd": {"budget": 1e5},
    "lattice": {"budget": 1e5},
    "regression": {"budget": 1e7},
    "stratified": {**_FITTED, "cubes": 4},
    "linearised": {"steps": 2, "paths": 64, "inner": 8},
    "bounds": {"paths": 128, "inner": 2, "training": 256},
    "nested": {"budget": 1e6},
}


class Job(NamedTuple):
    """The problem files that one process solves with one method."""

    method: str
    files: Sequence[str]


# Together these use the kernels of every method. The longest come first, and those that share kernels are far apart.
_EVERYTHING = (
    Job("regression", ["margin-butterfly", "american-put", "basket-barrier", "margin-basket-5", "swing-put"]),
    Job("fd", ["american-put", "call", "margin-butterfly", "margin-call-cvar", "dividend-call", "uncertain-butterfly"]),
    Job("fd", ["swing-put", "regimes-put", "plant-switching", "withdrawal-guarantee", "convertible-two-parts"]),
    Job("fd", ["max-call-2", "heston-american-put", "bates-put"]),
    Job("lattice", ["margin-butterfly", "american-put", "dividend-call", "coherent-straddle-3", "uncertain-butterfly"]),
    Job(_NETTING, ["american-put", "call"]),
    Job("stratified", ["margin-butterfly"]),
    Job("nested", ["margin-butterfly"]),
    Job("bounds", ["margin-butterfly"]),
    Job(_TABLES, ["margin-call"]),
    Job("linearised", ["margin-call-exogenous"]),
)


def _jobs(files: Sequence[str]) -> list[Job]:
    if not files:
        return list(_EVERYTHING)
    capable = {file: capable_methods(load(file)) for file in files}
    methods = dict.fromkeys(job.method for job in _EVERYTHING)
    jobs = [Job(method, [file for file in files if method in capable[file]]) for method in methods]
    return [job for job in jobs if job.files]


def _require_usable_folder() -> None:
    advice = "set FDBSDE_CACHE_DIR to a folder that you alone can write"
    try:
        folder = cache.made_folder()
    except OSError as error:
        raise InputError(
            f"the cache folder {cache.cache_folder()} cannot be made: {error.strerror}; {advice}"
        ) from None
    if not (os.access(folder, os.W_OK) and cache.is_trusted(folder)):
        raise InputError(f"compiled code cannot be kept in {folder}; {advice}")


def _in_a_process(job: Job) -> Job:
    # The child must run these very sources, whatever its working folder holds.
    script = f"import sys; sys.path[0] = sys.argv[1]; from {__name__} import run; run(*sys.argv[2:])"
    command = [sys.executable, "-c", script, str(Path(__file__).parents[2]), job.method, *job.files]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        reason = (done.stderr.strip().splitlines() or [f"it ended with status {done.returncode}"])[-1]
        raise SolverError(f"compiling {job.method} failed: {reason}")
    return job


def run(method: str, *files: str) -> None:
    """Solve each file at a small size, to compile its kernels. At that size the solve itself may fail."""
    for file in files:
        with contextlib.suppress(SolverError, UnsupportedError):
            if method == _TABLES:
                solve_many(load(file), {"K": [20.0]}, "fd", tol=1.0)
                solve(load(file), "fd", tol=1.0, sensitivities=["model.volatility"])
            elif method == _NETTING:
                risk(load(file), dates=1, method="auto", paths=2, seed=0)
                xva(load_portfolio("swap-book"), paths=1, seed=0)
            else:
                solve(load(file), method, seed=0, **_SMALL[method])


def warm(files: Sequence[str]) -> Iterator[Job]:
    """Compile all that these problems need, or every method. Yields the jobs, in order, as they are done."""
    jobs = _jobs(files)
    _require_usable_folder()
    return parallel_map(_in_a_process, jobs)
