"""Questions that take several solves, or more than a value: compare, sweep, risk and two_stage."""

from .exposure import Risk

__all__ = ["Risk"]
