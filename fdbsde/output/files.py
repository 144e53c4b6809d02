"""Writes a user's file atomically where possible, and keeps its owner, permissions and links."""

from __future__ import annotations

import contextlib
import errno
import os
import secrets
import shutil
import sys
from pathlib import Path

from ..errors import InputError

Name = str | os.PathLike[str]
_MOST_LINKS = 40
# The folder takes no new file, the owner cannot be kept, or the file is mounted by itself, as in a container.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY)


def _descriptor(path: Name) -> int | None:
    """The number of the open file that a path such as /dev/stdout stands for, or None."""
    link, descriptors = os.fspath(path), os.path.realpath("/dev/fd")
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(link)
        if name.isdecimal() and os.path.realpath(folder) == descriptors:
            return int(name)
        if not os.path.islink(link):
            break
        link = os.path.join(folder, os.readlink(link))
    return None


def is_stream(path: Name) -> bool:
    """Whether a path leads to a pipe, a device or a file that is already open, none of which may be replaced."""
    return _descriptor(path) is not None or (os.path.exists(path) and not os.path.isfile(path))


def is_writable(path: Name) -> bool:
    """Whether the permissions let `write_whole` write there."""
    if _descriptor(path) is not None:
        return True
    return os.access(path if os.path.exists(path) else os.path.dirname(os.path.realpath(path)), os.W_OK)


def write_whole(path: Name, contents: str | bytes) -> None:
    """Write text as UTF-8, or bytes. If a file can be replaced, an interrupted write leaves it as it was.

    Raises BrokenPipeError if the path is a pipe whose reader has left, and InputError for any other failure.
    """
    data = contents.replace("\n", os.linesep).encode() if isinstance(contents, str) else contents
    try:
        if (number := _descriptor(path)) is not None:
            _write_to_descriptor(number, data)
        elif is_stream(path) or not _replace(Path(os.path.realpath(path)), data):
            Path(path).write_bytes(data)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{os.fspath(path)!r} cannot be written: {error.strerror}; name another file") from None


def _write_to_descriptor(number: int, data: bytes) -> None:
    """Write to a file that is already open. Opening its path anew would empty a file that the shell appends to."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()  # What was printed before must come first.
    with open(number, "wb", closefd=False) as file:
        file.write(data)


def _replace(target: Path, data: bytes) -> bool:
    """Write a temporary file and rename it over the target. Returns False if more than the contents would change."""
    before = target.stat() if os.path.lexists(target) else None
    if before and (before.st_nlink > 1 or not os.access(target, os.W_OK)):
        return False
    draft = target.with_name(f".fdbsde-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            if before:
                _copy_permissions(target, draft)
            file.write(data)
        draft.replace(target)
    except OSError as error:
        if error.errno in _CANNOT_REPLACE:
            return False
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    return True


def _copy_permissions(source: Path, draft: Path) -> None:
    old, new = source.stat(), draft.stat()
    if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
        os.chown(draft, old.st_uid, old.st_gid)
    shutil.copystat(source, draft)  # On Linux this copies the access control lists too.
    os.utime(draft)
