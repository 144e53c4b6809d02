"""The command's two streams. A reader that leaves, as `head` does, changes neither the work nor the exit status."""

from __future__ import annotations

import contextlib
import os
import sys


def reader_may_leave() -> contextlib.suppress:
    return contextlib.suppress(BrokenPipeError)


def show(result: object, end: str = "\n") -> None:
    """Print a result on standard output."""
    with reader_may_leave():
        print(result, end=end, flush=True)


def say(message: object) -> None:
    """Print a message on standard error, even a closed one."""
    with contextlib.suppress(OSError, ValueError):
        if sys.stderr is not None:
            print(f"fdbsde: {message}", file=sys.stderr, flush=True)


def drop_unwritable_output() -> None:
    """Python would try it again at exit, complain, and change the exit status."""
    for stream in (sys.stdout, sys.stderr):
        try:
            if stream is not None and not stream.closed:
                stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
