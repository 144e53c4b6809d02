"""The `fdbsde` command."""

from .running import main

__all__ = ["main"]
