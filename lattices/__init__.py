"""Binomial lattices in any dimension. They share no discretisation with the finite differences, and so check them."""

from .method import Lattice

__all__ = ["Lattice"]
