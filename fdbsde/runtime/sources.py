"""One digest of all the project's sources, taken when `fdbsde` is imported. It keys machine code and journals.

Nothing finer is safe: a kernel is also shaped by the fields of the tuples that it takes and by the constants of modules
that it never calls.
"""

from __future__ import annotations

import hashlib
from pathlib import Path

ROOT, PACKAGES = Path(__file__).parents[2], ("fdbsde", "lattices", "mc")


def _files() -> list[Path]:
    return sorted(path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))


def _stamps(files: list[Path]) -> list[tuple[int, int]]:
    return [(status.st_mtime_ns, status.st_size) for status in (path.stat() for path in files)]


def file_digest(path: Path) -> bytes:
    """The digest of a Python file. Python reads CRLF as LF, even within a string, so both give the same code."""
    source = path.read_bytes()
    if b"\r" in source:  # A search for one byte is much the faster.
        source = source.replace(b"\r\n", b"\n")
    return hashlib.sha256(source).digest()


def _digest(files: list[Path]) -> str:
    total = hashlib.sha256()
    for path in files:
        total.update(path.relative_to(ROOT).as_posix().encode())
        total.update(file_digest(path))
    return total.hexdigest()


_FILES = _files()
_STAMPS = _stamps(_FILES)
DIGEST = _digest(_FILES)


def unchanged() -> bool:
    """Whether the files are still those of `DIGEST`.

    Solvers are imported on first use, so after an upgrade a running process may hold a mixture of two versions.
    """
    try:
        return bool(_FILES) and (_stamps(_FILES) == _STAMPS or _digest(_FILES) == DIGEST)
    except OSError:
        return False
