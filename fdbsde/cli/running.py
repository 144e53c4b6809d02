"""Running a command: interrupts, warnings, and errors as exit statuses."""

from __future__ import annotations

import contextlib
import io
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence

from ..errors import InputError, SolverError
from .failures import explained, under_rlimits
from .statuses import BAD_INPUT, INTERRUPTED, NOT_SOLVED


def _stop_soon_after_interrupt() -> None:
    """Python handles Ctrl-C only between kernels, and waits for its threads at exit. This ends the process anyway."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch(kept_open: socket.socket) -> None:
        while reader.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(1)
        os._exit(INTERRUPTED)

    threading.Thread(target=watch, args=(writer,), daemon=True).start()
    signal.set_wakeup_fd(writer.fileno())


def _say(message: object) -> None:
    with contextlib.suppress(OSError, ValueError):  # The exit status must survive a standard error that is closed.
        if sys.stderr is not None:
            print(f"fdbsde: {message}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Unlike `catch_warnings`, this leaves the process's filters alone."""
    before, warnings.showwarning = warnings.showwarning, lambda message, *_: _say(f"warning: {message}")
    try:
        yield
    finally:
        warnings.showwarning = before


def _drop_unwritable_output() -> None:
    """Python would try it again at exit, complain, and change the exit status."""
    for stream in (sys.stdout, sys.stderr):
        try:
            if stream is not None and not stream.closed:
                stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _run(argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A title may have letters that the encoding lacks.
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.enter_context(_warnings_as_lines())
            if argv is None:  # The process is the command's own.
                stack.enter_context(under_rlimits())
                with contextlib.suppress(RuntimeError, OSError):  # Without a thread, Ctrl-C is only slower.
                    _stop_soon_after_interrupt()
        # These import numpy, which can fail like anything else.
        from .arguments import command_parser
        from .commands import COMMANDS

        arguments = command_parser().parse_args(argv)
        status = COMMANDS[arguments.command](arguments)
    print(end="", flush=True)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        return _run(argv)
    except (InputError, SolverError) as error:
        _say(error)
        return BAD_INPUT if isinstance(error, InputError) else NOT_SOLVED
    except KeyboardInterrupt:
        _say("interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # The reader has left, as `head` does.
        return 0
    except SystemExit:  # From --help and --version.
        raise
    except BaseException as error:
        _say(explained(error))
        return NOT_SOLVED
    finally:
        _drop_unwritable_output()
