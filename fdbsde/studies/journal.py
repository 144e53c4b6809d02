"""Finished rows of a long run, kept so that it can resume."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import os
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..runtime import sources

# A line outlives its process at once. Only a power cut can lose those that were written since the last sync.
_SYNC_SECONDS = 1.0


class Journal:
    """A file with one line of JSON for each row. A line is appended in one write, and counts only if it is whole.

    Rows are filed under a digest of the project's sources, of `identity` and of their own key. So a run never takes
    the rows of another run, or of other code.
    """

    def __init__(self, path: str | os.PathLike[str] | None, identity: Any) -> None:
        self._path, self._synced = None if path is None else Path(path), -math.inf
        self._offsets: dict[str, int] = {}  # Where the line of each key starts. The rows stay on disk.
        self._identity = repr((sources.DIGEST, identity))
        if " at 0x" in self._identity:
            self._identity = secrets.token_hex()  # A function's text says nothing of what it computes.
        if self._path is not None:
            if not sources.unchanged():
                self._identity = secrets.token_hex()  # The process may hold a mixture of two versions.
            self._append("\n")  # It ends a torn line, and shows now whether the file can be written.
            with self._path.open("rb") as file:
                while line := file.readline():
                    with contextlib.suppress(ValueError, TypeError, KeyError):
                        if "row" in (entry := json.loads(line)):
                            self._offsets[entry["key"]] = file.tell() - len(line)

    def _read(self, digest: str) -> Any:
        assert self._path is not None
        with self._path.open("rb") as file:
            file.seek(self._offsets[digest])
            return json.loads(file.readline())["row"]

    def _append(self, text: str) -> None:
        assert self._path is not None
        try:
            with self._path.open("ab", buffering=0) as file:
                file.write(text.encode())
                if time.monotonic() - self._synced >= _SYNC_SECONDS:
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
        except OSError as error:
            raise InputError(f"finished rows cannot be kept in {str(self._path)!r}: {error.strerror}") from None

    def rows(self, keys: Sequence[Any], compute: Callable[[list[Any]], Iterator[Any]]) -> Iterator[Any]:
        """Yield the row of each key, in order and as JSON reads it back, with arrays as lists.

        `compute(keys)` yields the missing rows.
        """
        digests = [hashlib.sha256(f"{self._identity}{key!r}".encode()).hexdigest()[:32] for key in keys]
        fresh = compute([key for key, digest in zip(keys, digests, strict=True) if digest not in self._offsets])
        for digest in digests:
            if digest in self._offsets:
                yield self._read(digest)
                continue
            line = json.dumps({"key": digest, "row": next(fresh)}, default=lambda array: array.tolist())
            if self._path is not None:
                self._append(line + "\n")
            yield json.loads(line)["row"]
