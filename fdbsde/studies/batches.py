"""Solves a problem for many rows of parameter values: in chunks, on threads or a cluster, and with a journal."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, SolverError
from ..formulas.tree import Array
from ..output.spreadsheets import TEXT
from ..problem.misreadings import without_input_warnings
from ..problem.rows import Positions
from ..problem.schedule import ignoring_late_dates
from ..problem.statement import Problem
from ..runtime.cluster import bound, check_scheduler, distribute
from ..runtime.progress import counted
from ..runtime.threads import checkpoint, thread_count
from ..solving.dispatch import checked_request, choose, require_estimate, solve
from ..solving.method import Method
from ..solving.sensitivities import requested
from ..solving.solution import Solution
from .journal import Journal

# Rows are handed out in blocks of so many, which bounds the memory of the jobs that wait.
BLOCK_ROWS = 32_768
# A call of `Method.solve_rows` costs as much as some tens of its rows, so its chunks have sizes between these.
_LEAST_CHUNK, _MOST_CHUNK = 64, 512
# The other rows of a block are split into about this many chunks. Few rows may be slow ones, and then go singly.
_CHUNKS_OF_SINGLE_ROWS = 256


class Answers:
    """What has been found for some rows, as arrays whose first axis is the row.

    The arrays are "value", "delta", "gamma", "theta" and "d/d NAME", each with one such as "delta error", and "error",
    "method", "omits", "seed", "seconds" and "failure". An entry that is not known is NaN, -1 or empty. A row that has
    failed holds the best value so far.
    """

    def __init__(self, size: int) -> None:
        self.size, self.arrays = size, dict[str, NDArray[Any]]()
        self.arrays |= {name: np.full(size, math.nan) for name in ("value", "error", "seconds")}
        self.arrays |= {name: np.full(size, "", TEXT) for name in ("method", "omits", "failure")}
        self.arrays["seed"] = np.full(size, -1)

    def put(self, rows: Positions | slice, arrays: Mapping[str, Any]) -> None:
        """Store entries for some rows. An array grows as needed, since a parameter may set the length of a list."""
        for name, given in arrays.items():
            entries = np.asarray(given)
            old = self.arrays.get(name, entries[:0])
            shape = (self.size, *map(max, old.shape[1:], entries.shape[1:]))
            if name not in self.arrays or old.shape != shape:
                self.arrays[name] = np.full(shape, math.nan)
                self.arrays[name][tuple(map(slice, old.shape))] = old
            self.arrays[name][rows, *map(slice, entries.shape[1:])] = entries

    def fail(self, failures: Mapping[int, str]) -> None:
        self.arrays["failure"][list(failures)] = list(failures.values())

    def failures(self) -> dict[int, str]:
        messages = self.arrays["failure"]
        return {row: messages[row] for row in np.flatnonzero(messages != "").tolist()}

    def sound(self, name: str, *shape: int) -> Array:
        """An array with NaN in the rows that failed. `shape` is that of an entry, in case no row has one."""
        if name not in self.arrays:
            return np.broadcast_to(math.nan, (self.size, *shape))
        array, failed = self.arrays[name], self.arrays["failure"] != ""
        return np.where(failed.reshape(-1, *[1] * (array.ndim - 1)), math.nan, array) if failed.any() else array

    def sensitivity(self, name: str) -> dict[str, Array]:
        return {"value": self.sound(f"d/d {name}"), "error": self.sound(f"d/d {name} error")}


class _Chunk(NamedTuple):
    """The parameter values of some rows. Its text is its key in a journal."""

    columns: dict[str, Array]
    together: bool

    def __repr__(self) -> str:
        digest = hashlib.sha256(b"".join(column.tobytes() for column in self.columns.values())).hexdigest()
        return f"{list(self.columns)} {self.together} {digest}"


class _Request(NamedTuple):
    """What is asked of every row. `chosen` is the method that `method` and `options` give for the problem itself."""

    problem: Problem
    method: str | Method
    chosen: Method
    tol: float | None
    seed: int | None
    options: dict[str, Any]


class RowSolver:
    """One request of `solve`, checked once, for any rows of parameter values. The arguments are those of `sweep`."""

    def __init__(
        self,
        problem: Problem,
        method: str | Method,
        options: dict[str, Any],
        *,
        tol: float | None,
        seed: int | None,
        sensitivities: Iterable[str] | None = None,
        scheduler: Any = None,
        journal: str | os.PathLike[str] | None = None,
    ) -> None:
        tol, seed = checked_request(problem, tol, seed)
        with ignoring_late_dates():
            self.sensitivities = list(requested(problem, sensitivities))
        self.chosen, _ = choose(problem, method, options, bool(self.sensitivities))
        require_estimate(self.chosen, tol)
        check_scheduler(scheduler)
        if self.sensitivities:
            options = {**options, "sensitivities": self.sensitivities}
        self._request, self._scheduler = _Request(problem, method, self.chosen, tol, seed, options), scheduler
        self._journal_path = journal
        has_rows = type(self.chosen).solve_rows is not Method.solve_rows
        self._tries_together = has_rows and problem.dimension == 1 and not self.sensitivities

    @functools.cached_property
    def _journal(self) -> Journal | None:
        """It is opened when work begins, so that a table which is refused leaves no file."""
        problem, method, _, tol, seed, options = self._request
        identity = problem, method, tol, seed, sorted(options.items())
        return None if self._journal_path is None else Journal(self._journal_path, identity)

    def solve(self, columns: Mapping[str, Array], answers: Answers, label: str) -> Answers:
        """Fill in the rows of `answers` that have neither a result nor a failure. `label` names the progress bar."""
        waiting = np.flatnonzero((answers.arrays["failure"] == "") & (answers.arrays["method"] == ""))
        blocks = (waiting[first : first + BLOCK_ROWS] for first in range(0, len(waiting), BLOCK_ROWS))
        counts = (count for block in blocks for count in self._solve_block(columns, block, answers))
        for _ in counted(itertools.chain.from_iterable(map(range, counts)), len(waiting), label):
            pass
        return answers

    def results(self, recipe: Callable[[], Callable[[Any], Any]], jobs: list[Any]) -> Iterator[Any]:
        """The result of each job, in order: from the journal, or else from the threads or the cluster."""
        if self._journal is None:
            return distribute(self._scheduler, recipe, jobs)
        return self._journal.rows(jobs, lambda missing: distribute(self._scheduler, recipe, missing))

    def _solve_block(self, columns: Mapping[str, Array], rows: Positions, answers: Answers) -> Iterator[int]:
        """Solve some rows: together where the method can, and then singly. Yields the counts of finished rows."""
        for together in (True, False) if self._tries_together else (False,):
            parts = np.array_split(rows, self._chunk_count(len(rows), together)) if len(rows) else []
            chunks = [_Chunk({name: column[part] for name, column in columns.items()}, together) for part in parts]
            for part, (done, arrays) in zip(parts, self.results(bound(_solved, self._request), chunks), strict=True):
                answers.put(part[np.asarray(done, np.intp)], arrays)
                yield len(done)
            rows = rows[answers.arrays["method"][rows] == ""]

    def _chunk_count(self, rows: int, together: bool) -> int:
        if not together:
            return min(rows, _CHUNKS_OF_SINGLE_ROWS)
        # A journal's chunks must not depend on the machine, or another could not resume from it.
        threads = thread_count() if self._journal is None and self._scheduler is None else 1
        balanced = threads * math.ceil(rows / (threads * _MOST_CHUNK))
        return max(min(balanced, rows // _LEAST_CHUNK), 1)


def warn_of_columns(problem: Problem, columns: Mapping[str, Array]) -> None:
    """Give the input warnings of a table, once. They concern large numbers, so the largest stand for all."""
    largest = {name: np.max(column, initial=-math.inf, where=np.isfinite(column)) for name, column in columns.items()}
    with contextlib.suppress(InputError, ArithmeticError), ignoring_late_dates():
        problem.with_parameters(**{name: float(value) for name, value in largest.items()})


def _solved(request: _Request, chunk: _Chunk) -> tuple[Positions, dict[str, NDArray[Any]]]:
    """The positions of the rows of a chunk that are finished, and their arrays for `Answers`."""
    with without_input_warnings(), ignoring_late_dates():
        return _together(request, chunk.columns) if chunk.together else _singly(request, chunk.columns)


def _together(request: _Request, columns: dict[str, Array]) -> tuple[Positions, dict[str, NDArray[Any]]]:
    started = time.perf_counter()
    found = request.chosen.solve_rows(request.problem, columns, request.tol)
    if found is None or not found.solved.any():
        return np.empty(0, np.intp), {}
    done = np.flatnonzero(found.solved)
    return done, {
        "value": found.values[done],
        "error": found.errors[done],
        "delta": found.deltas[done, None],
        "delta error": found.delta_errors[done, None],
        "gamma": found.gammas[done, None, None],
        "gamma error": found.gamma_errors[done, None, None],
        "theta": found.thetas[done],
        "theta error": found.theta_errors[done],
        "method": np.array([request.chosen.name]),
        "seconds": np.array([(time.perf_counter() - started) / len(done)]),
    }


def _singly(request: _Request, columns: dict[str, Array]) -> tuple[Positions, dict[str, NDArray[Any]]]:
    answers = Answers(len(next(iter(columns.values()))))
    for row in range(answers.size):
        checkpoint()
        entries = _solve_row(request, {name: float(column[row]) for name, column in columns.items()})
        answers.put(slice(row, row + 1), {name: [entry] for name, entry in entries.items() if entry is not None})
    return np.arange(answers.size), answers.arrays


def _solve_row(request: _Request, parameters: dict[str, float]) -> dict[str, Any]:
    """The entries of one row for `Answers`, with None for those that it lacks."""
    try:
        problem = request.problem.with_parameters(**parameters)
        solution = solve(problem, request.method, tol=request.tol, seed=request.seed, **request.options)
    except (InputError, SolverError) as error:
        best = getattr(error, "solution", None)
        return (_entries(best) if best else {}) | {"failure": str(error)}
    except ArithmeticError as error:
        return {"failure": f"the arithmetic failed ({error}); check the sizes of this row's numbers"}
    entries = _entries(solution)
    for name, found in solution.sensitivities.items():
        entries[f"d/d {name}"], entries[f"d/d {name} error"] = np.array([found["value"], found["error"]], dtype=float)
    return entries


def _entries(solution: Solution) -> dict[str, Any]:
    numbers = {"value": solution.value, "error": solution.error, "seconds": solution.seconds}
    for greek in ("delta", "gamma", "theta"):
        numbers |= {greek: getattr(solution, greek), f"{greek} error": getattr(solution, f"{greek}_error")}
    entries = {name: np.asarray(number, dtype=float) for name, number in numbers.items() if number is not None}
    return entries | {
        "method": solution.method,
        "omits": " ".join(solution.omits),
        "seed": solution.settings.get("seed"),
    }
