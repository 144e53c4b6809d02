"""Pickling of values that may hold a user's lambda or local function."""

from __future__ import annotations

import pickle
from typing import Any


class Portable:
    """Unpickles as `value`. Where plain pickle cannot name a function in it, the function's code travels instead."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self._value),)
