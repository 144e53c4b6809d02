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
from .printing import drop_unwritable_output, say
from .statuses import BAD_INPUT, INTERRUPTED, NOT_SOLVED


def _stop_soon_after_interrupt() -> None:
    """Start a thread that ends the process a second after Ctrl-C, even if a kernel is still running."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch(kept_open: socket.socket) -> None:
        while reader.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(1)
        os._exit(INTERRUPTED)

    threading.Thread(target=watch, args=(writer,), daemon=True).start()
    signal.set_wakeup_fd(writer.fileno())


@contextlib.contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Print each warning as one line. Unlike `catch_warnings`, this leaves the process's filters alone."""
    before, warnings.showwarning = warnings.showwarning, lambda message, *_: say(f"warning: {message}")
    try:
        yield
    finally:
        warnings.showwarning = before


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
        return COMMANDS[arguments.command](arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        return _run(argv)
    except (InputError, SolverError) as error:
        say(error)
        return BAD_INPUT if isinstance(error, InputError) else NOT_SOLVED
    except KeyboardInterrupt:
        say("interrupted")
        return INTERRUPTED
    except SystemExit:  # From --help and --version.
        raise
    except BaseException as error:
        say(explained(error))
        return NOT_SOLVED
    finally:
        drop_unwritable_output()
