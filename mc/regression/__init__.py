"""The method `regression`."""

from .method import Regression

__all__ = ["Regression"]
