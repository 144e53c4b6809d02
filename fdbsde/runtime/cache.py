"""Machine code on disk: what came with the wheel, and what was compiled here.

Each item is one file, checksummed and renamed into place. There is no index to race on, and a file that is damaged,
missing or unwritable only costs a compilation.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
import os
import re
import secrets
import stat
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import platformdirs

from . import sources
from .compiling import COMPILE_TIMER

# The machine code that comes with a wheel. It is trusted as much as the sources beside it.
BUNDLED = Path(__file__).parents[1] / "compiled"
_CHECKSUM_BYTES = 32
_SYNTAX_TABLE = f"syntax-{sys.implementation.cache_tag}.table"
# Only files with such names are ever deleted. The first release wrote no generation in the name.
_OWN_FILE = re.compile(r"\w+-(?:(?P<generation>[0-9a-f]{12})-)?[0-9a-f]{32}\.bin(?:\.[0-9a-f]{8})?")
# Other environments may share the folder. So many of their generations are kept, until unused for so many seconds.
_OTHERS_KEPT, _LONGEST_IDLE = 3, 30 * 86400


def cache_folder() -> Path:
    """Where machine code is kept: `FDBSDE_CACHE_DIR`, or the user's cache folder."""
    return Path(os.environ.get("FDBSDE_CACHE_DIR") or platformdirs.user_cache_dir("fdbsde"))


@functools.cache
def code_digest() -> str:
    """The digest of the sources without their comments. A table in the cache saves parsing them at each start."""
    known = json.loads(read(_SYNTAX_TABLE) or "{}")
    digest, found = sources.code_digest(known)
    if not found.keys() <= known.keys():
        others = [entry for entry in known.items() if entry[0] not in found][: _OTHERS_KEPT * len(found)]
        write(_SYNTAX_TABLE, json.dumps(found | dict(others)).encode())
    return digest


def file_name(label: str, tools: object, identity: object) -> str:
    """The name of a cached item: its label, its generation, and a digest of its `identity`.

    A generation is a digest of the sources and of the `tools`, so it is common to all that one installation compiles.
    """
    generation = _digest((code_digest(), tools))
    return f"{label}-{generation[:12]}-{_digest((generation, identity))[:32]}.bin"


def _digest(key: object) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()


def _checksum(name: str, payload: bytes) -> bytes:
    # The name is included so that an intact file under another's name is refused too.
    return hashlib.sha256(name.encode() + payload).digest()


def read(name: str) -> bytes | None:
    """The stored bytes, or None if the file is missing, damaged or untrusted, or the sources have changed on disk."""
    if not sources.unchanged():
        return None
    for folder in (BUNDLED, cache_folder()):
        with contextlib.suppress(OSError), (folder / name).open("rb") as file:
            # The open file is checked too, since the folder could be swapped meanwhile.
            if folder is BUNDLED or (is_trusted(folder) and not _others_can_write(os.fstat(file.fileno()))):
                checksum, payload = file.read(_CHECKSUM_BYTES), file.read()
                if checksum == _checksum(name, payload):
                    return payload
    return None


def write(name: str, payload: bytes) -> None:
    """Store bytes under a name, atomically. Any failure is ignored, since it only costs a compilation."""
    if not sources.unchanged():
        return
    with contextlib.suppress(OSError):
        if not is_trusted(folder := made_folder()):
            return
        # Not `tempfile`, which on Windows tries names for ever in a folder that it cannot write (CPython issue 66305).
        draft = folder / f"{name}.{secrets.token_hex(4)}"
        try:
            with open(draft, "xb", opener=functools.partial(os.open, mode=0o644)) as file:
                file.write(_checksum(name, payload) + payload)
            draft.replace(folder / name)
        finally:
            draft.unlink(missing_ok=True)
        if own := _OWN_FILE.fullmatch(name):
            _prune_once(folder, own["generation"])


def cached_code(label: str, tools: object, identity: object, build: Callable[[], bytes]) -> bytes:
    """Machine code that numba does not manage, as for a GPU: read from the cache, or else built and stored."""
    COMPILE_TIMER.begin()
    try:
        if (code := read(name := file_name(label, tools, identity))) is None:
            COMPILE_TIMER.compiles()
            write(name, code := build())
        return code
    finally:
        COMPILE_TIMER.end()


def made_folder() -> Path:
    """Create the cache folder if need be, and return it.

    One that `FDBSDE_CACHE_DIR` names is readable by all, so that root can fill it for the user of an image.
    """
    folder = cache_folder()
    folder.mkdir(parents=True, exist_ok=True, mode=0o755 if os.environ.get("FDBSDE_CACHE_DIR") else 0o700)
    return folder


def is_trusted(folder: Path) -> bool:
    """Whether no other user can write to a folder, and so run code as this one. Warns once if others can."""
    if _others_can_write(folder.stat()):
        _warn_once(folder)
        return False
    return True


@functools.cache
def _warn_once(folder: Path) -> None:
    warnings.warn(
        f"other users can write to {folder}, so compiled code is neither read from it nor kept there; "
        "make it yours and run chmod go-w on it, or set FDBSDE_CACHE_DIR to another folder",
        stacklevel=1,
    )


def _others_can_write(status: os.stat_result) -> bool:
    """Whether a user other than this one and root can write to a file or a folder."""
    if sys.platform == "win32":  # Windows keeps its permissions elsewhere, and gives each user a private cache folder.
        return False
    if status.st_uid not in (0, os.geteuid()) or status.st_mode & stat.S_IWOTH:
        return True
    return bool(status.st_mode & stat.S_IWGRP) and not _is_own_group(status.st_gid)


def _is_own_group(number: int) -> bool:
    """Whether a group is this user's private one, which on many systems can write to every new folder."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid())
    except KeyError:
        return False
    # Containers commonly run all their users in root's group.
    return number != 0 and group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}


@functools.cache
def _prune_once(folder: Path, generation: str) -> None:
    prune(folder, generation)


def prune(folder: Path, generation: str) -> None:
    """Delete the files of other generations, except for the few that were used most recently."""
    files: dict[str | None, list[Path]] = {}
    last_used: dict[str | None, float] = {}
    for path in folder.iterdir():
        if (own := _OWN_FILE.fullmatch(path.name)) and (other := own["generation"]) != generation:
            with contextlib.suppress(OSError):
                status = path.stat()
                last_used[other] = max(last_used.get(other, 0), status.st_atime, status.st_mtime)
                files.setdefault(other, []).append(path)
    for place, other in enumerate(sorted(files, key=last_used.__getitem__, reverse=True)):
        if place >= _OTHERS_KEPT or time.time() - last_used[other] > _LONGEST_IDLE:
            for path in files[other]:
                with contextlib.suppress(OSError):
                    path.unlink()
