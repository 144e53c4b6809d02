"""Confidence bounds by the primal-dual algorithm of Bender, Schweizer and Zhuo (2014)."""

from .method import Bounds

__all__ = ["Bounds"]
