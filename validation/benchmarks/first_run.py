"""A command's first run after an install, with an empty cache, over the same command run again."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from .timing import Ratio

_COMMANDS = {
    "solve american-put": 3,
    "solve max-call-2": 4,
    "compare margin-butterfly --seed 1": 3,
    # No formula of this one comes with the wheel.
    "solve default-risk-5 --seed 1": float("inf"),
}


def _seconds(*command: object, **settings: str) -> float:
    """As a user runs it: on all cores, and away from the checkout."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "FDBSDE"))}
    started = time.perf_counter()
    arguments = [str(part) for part in command]
    subprocess.run(arguments, env=inherited | settings, cwd=tempfile.gettempdir(), check=True, capture_output=True)
    return time.perf_counter() - started


def run() -> Iterator[Ratio]:
    """pip builds a wheel of the last commit and installs that, so an install from a wheel gives the same ratios."""
    with tempfile.TemporaryDirectory() as scratch:
        _seconds(sys.executable, "-m", "venv", environment := Path(scratch, "environment"))
        source = f"git+{Path(__file__).parents[2].as_uri()}"
        install = _seconds(environment / "bin" / "python", "-m", "pip", "install", source)
        for place, (command, target) in enumerate(_COMMANDS.items()):
            arguments, cache = (environment / "bin" / "fdbsde", *command.split()), f"{scratch}/cache{place}"
            first, second = (_seconds(*arguments, FDBSDE_CACHE_DIR=cache) for _ in range(2))
            details = f"first {first:.2f} s; again {second:.2f} s; after an install of {install:.0f} s"
            yield Ratio(command, details, first / second, target, at_most=True)
