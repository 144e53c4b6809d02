"""The one survey of where formulas are not smooth along a variable, for every mesh, lattice and time grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .calculus import switches
from .narrow import narrow_break_points, shaped_parts
from .roots import Function, corners, distinct, sign_changes
from .tree import Array, Node, walk


class Kinks(NamedTuple):
    """The parts of some formulas that can make them rough.

    Attributes
    ----------
    switches : formulas that change sign at the kinks and jumps.
    narrow : smooth operations, such as exp or tanh, that could make a narrow bump or step.
    opaque : formulas that call a Python function, whose kinks only a scan of their values can find.
    """

    switches: Sequence[Node] = ()
    narrow: Sequence[Node] = ()
    opaque: Sequence[Node] = ()

    @classmethod
    def of(cls, formulas: list[Node], variable: str, *fixed: str) -> Kinks:
        """The parts that read the `variable`, and beside it only those that will be held `fixed`."""
        allowed = frozenset({variable, *fixed})
        opaque = [node for node in walk(formulas) if node.op == "call" and variable in node.variables <= allowed]
        narrow = shaped_parts(formulas, variable, frozenset(fixed))
        return cls(cls.switches_in(formulas, variable, *fixed), narrow, opaque)

    @staticmethod
    def switches_in(formulas: list[Node], variable: str, *fixed: str) -> list[Node]:
        """The switches that read the `variable`, and beside it only those that will be held `fixed`."""
        return [each for each in switches(formulas, frozenset({variable, *fixed})) if variable in each.variables]

    def points(
        self, along: Callable[[Node], Function], scan: Array, scale: float, fine_scan: Array | None = None
    ) -> Array:
        """The kinks, the jumps and some points across each narrow feature, in order, within an increasing `scan`.

        `along(node)` gives a formula's values along the variable, and `scale` is a typical move of that. The opaque
        formulas are searched on `fine_scan` if there is one.
        """
        found = [sign_changes([(each, along(each)) for each in self.switches], scan, scale)]
        if self.narrow:
            found.append(narrow_break_points(list(self.narrow), along, scan, scale))
        found += [corners(along(each), scan if fine_scan is None else fine_scan, scale) for each in self.opaque]
        return distinct(np.concatenate(found), scale) if len(found) > 1 else found[0]
