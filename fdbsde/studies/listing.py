"""What the results for a table have in common: their failures, and their forms as text, CSV, JSON and a DataFrame."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array
from ..output import text
from ..output.tables import csv_text, data_frame
from ..problem.statement import Problem
from ..solving.solution import plain
from .columns import Columns

PRINTED_ROWS = 40
_ROWS_AT_A_TIME = 4096


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Listing:
    """A number with its error for each row of a table. Both are NaN in the rows of `failures`."""

    _JSON_FIELDS: ClassVar[tuple[str, ...]] = ("values", "errors", "omits")

    problem: Problem
    values: Array
    errors: Array
    omits: NDArray[Any]
    failures: Mapping[int, str]
    _input: Columns

    @property
    def columns(self) -> Mapping[str, NDArray[Any]]:
        """The columns of the input."""
        return self._input.given

    def __len__(self) -> int:
        return len(self.values)

    def _results(self) -> dict[str, NDArray[Any]]:
        """The columns that follow those of the input, by heading, but for the failures."""
        raise NotImplementedError

    def _all_columns(self) -> dict[str, NDArray[Any]]:
        """A column of the input that has the name of a result, such as `value`, is headed `parameter value`."""
        failures = np.full(len(self), "", self.omits.dtype)
        failures[list(self.failures)] = list(self.failures.values())
        results = self._results() | {"failure": failures}
        kinds = {name: "parameter" if name in self.problem.parameters else "input" for name in self.columns}
        given = {f"{kinds[name]} {name}" if name in results else name: each for name, each in self.columns.items()}
        return given | results

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The input and the results as CSV text, which is also saved if a path is given."""
        columns, index = self._all_columns(), self._input.index
        if index is not None and (any(index.names) or not np.array_equal(index, np.arange(len(self)))):
            levels = {name or f"index {k}": np.asarray(index.get_level_values(k)) for k, name in enumerate(index.names)}
            columns = levels | columns

        def rows() -> Iterator[tuple[Any, ...]]:
            for first in range(0, len(self), _ROWS_AT_A_TIME):
                yield from zip(
                    *(_cells(each[first : first + _ROWS_AT_A_TIME]) for each in columns.values()), strict=True
                )

        return csv_text(itertools.chain([tuple(columns)], rows()), path)

    def to_frame(self) -> Any:
        """The input and the results as a pandas DataFrame, with the index that the input had."""
        columns = self._all_columns()
        readable = {name: each.astype(object) if each.dtype.kind == "T" else each for name, each in columns.items()}
        return data_frame(readable, index=self._input.index)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain JSON types, with None for what is not a finite number."""
        columns = {str(name): plain(_cells(column)) for name, column in self.columns.items()}
        failures = {str(row): message for row, message in self.failures.items()}
        fields = {name: plain(getattr(self, name)) for name in self._JSON_FIELDS}
        return {"columns": columns, **fields, "failures": failures}

    def describe_failures(self) -> str:
        """How many rows failed, and where and why the first did. There must be one."""
        row, message = next(iter(self.failures.items()))
        place = f"position {row}" if self._input.lines is None else f"line {self._input.lines[row]}"
        return f"{len(self.failures)} of {len(self)} rows failed, the first at {place}: {message}"

    def _printed(self, row: int) -> str:
        """The results of a row that has not failed."""
        omitted = f"   (the error omits {self.omits[row]})" if self.omits[row] else ""
        return text.with_error(self.values[row], self.errors[row]) + omitted

    def as_text(self, most: int) -> str:
        """The first rows, one a line."""
        given = {name: _cells(column[:most]) for name, column in self.columns.items()}
        lines = []
        for row in range(min(most, len(self))):
            cells = (
                f"{name} = {each[row]:{'g' if isinstance(each[row], float) else ''}}" for name, each in given.items()
            )
            found = f"failed: {self.failures[row]}" if row in self.failures else self._printed(row)
            lines.append((text.printable(", ".join(cells)) + " ", found))
        if len(self) > most:
            lines.append(("...", f"to_csv() has all {len(self)} rows"))
        return text.as_text(self.problem.title, lines)

    def __str__(self) -> str:
        return self.as_text(PRINTED_ROWS)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} rows, {len(self.failures)} failed)"


def _cells(column: NDArray[Any]) -> list[Any]:
    """A column as Python's numbers and text."""
    if column.dtype.kind == "M":
        return np.datetime_as_string(column, unit="auto").tolist()
    if column.dtype.kind == "O":
        return [entry if isinstance(entry, int | float | None) else str(entry) for entry in column]
    return column.tolist()
