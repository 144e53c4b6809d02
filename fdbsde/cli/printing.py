"""Standard output and error. A reader that closes its pipe, as `head` does, changes neither work nor exit status."""

from __future__ import annotations

import contextlib
import os
import sys


def ignoring_broken_pipe() -> contextlib.suppress:
    return contextlib.suppress(BrokenPipeError)


def show(result: object, end: str = "\n") -> None:
    """Print a result on standard output."""
    with ignoring_broken_pipe():
        print(result, end=end, flush=True)


def say(message: object) -> None:
    """Print a message on standard error, and do nothing if that is closed."""
    with contextlib.suppress(OSError, ValueError):
        if sys.stderr is not None:
            print(f"fdbsde: {message}", file=sys.stderr, flush=True)


def drop_unwritable_output() -> None:
    """Discard output that cannot be flushed. Python would try again at exit, and change the exit status."""
    for stream in (sys.stdout, sys.stderr):
        try:
            if stream is not None and not stream.closed:
                stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
