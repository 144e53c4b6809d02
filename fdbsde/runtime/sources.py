"""Digests of all the project's sources, as they were when `fdbsde` was imported.

`DIGEST` covers their text, and keys journals and clusters. Machine code is keyed by `code_digest`, which leaves out
comments, docstrings and layout. Nothing finer than all the files is safe: a kernel is also shaped by the fields of the
tuples that it takes and by the constants of modules that it never calls.
"""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Mapping
from pathlib import Path

ROOT, PACKAGES = Path(__file__).parents[2], ("fdbsde", "lattices", "mc")
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)


def _stamps() -> list[tuple[int, int]]:
    return [(status.st_mtime_ns, status.st_size) for status in (path.stat() for path in _FILES)]


def _text_digest(source: bytes) -> str:
    """The digest of source text. Python reads CRLF as LF, even within a string, so both have one digest."""
    if b"\r" in source:  # A search for one byte is much the faster.
        source = source.replace(b"\r\n", b"\n")
    return hashlib.sha256(source).hexdigest()


def file_digest(path: Path) -> str:
    """The digest of the text of a Python file."""
    return _text_digest(path.read_bytes())


def _combined(digests: Mapping[Path, str]) -> str:
    listing = "".join(f"{path.relative_to(ROOT).as_posix()} {digest}\n" for path, digest in digests.items())
    return hashlib.sha256(listing.encode()).hexdigest()


_FILES = sorted(path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
_STAMPS = _stamps()
TEXT_DIGESTS = {path: file_digest(path) for path in _FILES}
DIGEST = _combined(TEXT_DIGESTS)


def _syntax_digest(path: Path) -> str | None:
    """The digest of a file's syntax tree without its docstrings, or None if the file is no longer as it was."""
    try:
        source = path.read_bytes()
        tree = ast.parse(source)
    except (OSError, SyntaxError, ValueError):
        return None
    if _text_digest(source) != TEXT_DIGESTS[path]:
        return None
    for node in ast.walk(tree):
        if isinstance(node, _DOCUMENTED) and ast.get_docstring(node, clean=False) is not None:
            del node.body[0]
    return hashlib.sha256(ast.dump(tree).encode()).hexdigest()


def code_digest(known: Mapping[str, str]) -> tuple[str, dict[str, str]]:
    """The digest of the code without comments, and a table from each file's text digest to its syntax digest.

    Parsing all files takes seconds, so a file in the table `known`, from an earlier call, is not parsed again.
    """
    found = {text: syntax for path, text in TEXT_DIGESTS.items() if (syntax := known.get(text) or _syntax_digest(path))}
    return _combined({path: found.get(text, text) for path, text in TEXT_DIGESTS.items()}), found


def unchanged() -> bool:
    """Whether the source files on disk still match `DIGEST`.

    Solvers are imported on first use, so after an upgrade a running process may hold a mixture of two versions.
    """
    try:
        return bool(_FILES) and (_stamps() == _STAMPS or {path: file_digest(path) for path in _FILES} == TEXT_DIGESTS)
    except OSError:
        return False
