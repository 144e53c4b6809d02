"""Questions that take several solves, or more than a value: tables, sweeps, implied parameters, comparisons, risk."""

from .exposure import Risk

__all__ = ["Risk"]
