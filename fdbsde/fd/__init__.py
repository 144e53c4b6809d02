"""Finite differences."""

from .method import FiniteDifferences

__all__ = ["FiniteDifferences"]
