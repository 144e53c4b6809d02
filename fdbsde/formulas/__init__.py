"""The formula language: its tree, its parser, calculus on it, and its compiler."""

from . import tree
from .calculus import cancel_x, derivative, gradient, is_indicator, split_affine, substitute, switches, unroll
from .kinks import Kinks
from .narrow import shaped_parts
from .piecewise import with_rows_summed
from .proofs import (
    Box,
    are_equal,
    curvature_in_z,
    depends_on,
    growth,
    hardly_vanishes,
    is_analytic,
    is_convex,
    is_linear_in_state,
    restricted,
    value_range,
)
from .roots import precision
from .stairs import has_stairs, has_table, height, staircases
from .tree import JUMPS, ONE, ZERO, Array, Node, X, apply, component, evaluate, rebuild, variable, walk

__all__ = [
    "JUMPS",
    "ONE",
    "ZERO",
    "Array",
    "Box",
    "Kinks",
    "Node",
    "X",
    "apply",
    "are_equal",
    "cancel_x",
    "component",
    "curvature_in_z",
    "depends_on",
    "derivative",
    "evaluate",
    "gradient",
    "growth",
    "hardly_vanishes",
    "has_stairs",
    "has_table",
    "height",
    "is_analytic",
    "is_convex",
    "is_indicator",
    "is_linear_in_state",
    "precision",
    "rebuild",
    "restricted",
    "shaped_parts",
    "split_affine",
    "staircases",
    "substitute",
    "switches",
    "tree",
    "unroll",
    "value_range",
    "variable",
    "walk",
    "with_rows_summed",
]
