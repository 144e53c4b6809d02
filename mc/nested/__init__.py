"""Conditional learning with one nested layer (Abbas-Turki, Diallo and Pages, 2020)."""

from .method import Nested

__all__ = ["Nested"]
