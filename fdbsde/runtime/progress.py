"""Progress bars: on standard error, on a terminal only, and only for work that lasts."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def counted(items: Iterable[Item], total: int, label: str) -> Iterable[Item]:
    """The items, with a progress bar if the main thread takes over a second to go through them."""
    if not (sys.stderr and sys.stderr.isatty() and threading.current_thread() is threading.main_thread()):
        return items
    from tqdm import tqdm

    return tqdm(items, label, total, leave=False, delay=1.0)
