"""Binomial lattices in any dimension. They share no discretisation with the finite differences, and so check them.

A level is the nodes of one time, from level 0 at t = 0 to level `steps` at maturity; but in a hierarchy, which refines
the steps, a level is one whole lattice. A walk places the nodes and the levels. A move is the standard deviation of the
state over one step, and a gap is the distance between neighbouring nodes. An `sde` is a model that is not Gaussian.
A right is the holder's to exercise or the writer's to cancel. To wait is to leave it unused.
"""

from .method import Lattice

__all__ = ["Lattice"]
