"""The method `linearised`."""

from .method import Linearised

__all__ = ["Linearised"]
