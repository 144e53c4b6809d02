"""Running a command: interrupts, warnings, and errors as exit statuses."""

from __future__ import annotations

import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Sequence

from ..errors import InputError, SolverError
from .arguments import command_parser
from .commands import BAD_INPUT, COMMANDS, INTERRUPTED, NOT_SOLVED


def _stop_soon_after_interrupt() -> None:
    """Python handles Ctrl-C only between kernels, and waits for its threads at exit. This ends the process anyway."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())

    def watch(kept_open: socket.socket) -> None:
        while reader.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(1)
        os._exit(INTERRUPTED)

    threading.Thread(target=watch, args=(writer,), daemon=True).start()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if argv is None and threading.current_thread() is threading.main_thread():
        _stop_soon_after_interrupt()
    try:
        arguments = command_parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"fdbsde: warning: {message}", file=sys.stderr)
            return COMMANDS[arguments.command](arguments)
    except (InputError, SolverError) as error:
        print(f"fdbsde: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else NOT_SOLVED
    except KeyboardInterrupt:
        print("fdbsde: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does; keep Python from complaining again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
