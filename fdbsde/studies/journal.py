"""Finished rows of a long run, kept so that it can resume."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..runtime import sources


class Journal:
    """A file with one line of JSON for each row. A line is appended in one write, and counts only if it is whole.

    Rows are filed under a digest of the project's sources, of `identity` and of their own key. So a run never takes
    the rows of another run, or of other code.
    """

    def __init__(self, path: str | os.PathLike[str] | None, identity: Any) -> None:
        self._path, self._rows = None if path is None else Path(path), dict[str, Any]()
        self._identity = repr((sources.DIGEST, identity))
        if " at 0x" in self._identity:
            self._identity = secrets.token_hex()  # A function's text says nothing of what it computes.
        if self._path is not None:
            if not sources.unchanged():
                self._identity = secrets.token_hex()  # The process may hold a mixture of two versions.
            self._append("\n")  # It ends a torn line, and shows now whether the file can be written.
            for line in self._path.read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError, KeyError):
                    entry = json.loads(line)
                    self._rows[entry["key"]] = entry["row"]

    def _append(self, text: str) -> None:
        assert self._path is not None
        try:
            with self._path.open("ab", buffering=0) as file:
                file.write(text.encode())
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"finished rows cannot be kept in {str(self._path)!r}: {error.strerror}") from None

    def rows(self, keys: Sequence[Any], compute: Callable[[list[Any]], Iterator[Any]]) -> Iterator[Any]:
        """Yield the row of each key, in order and as JSON reads it back. `compute(keys)` yields the missing rows."""
        digests = [hashlib.sha256(f"{self._identity}{key!r}".encode()).hexdigest()[:32] for key in keys]
        known = dict(self._rows)
        fresh = compute([key for key, digest in zip(keys, digests, strict=True) if digest not in known])
        for digest in digests:
            if digest in known:
                yield known[digest]
                continue
            line = json.dumps({"key": digest, "row": next(fresh)})
            if self._path is not None:
                self._append(line + "\n")
            yield json.loads(line)["row"]
