"""The formulas of a system on one mesh, for all modes at once. Values have the shape (modes, *mesh.shape)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...errors import SolverError
from ...formulas import tree
from ...formulas.tree import Array, Node, evaluate
from ...problem.equation import z_from_delta
from ...problem.modes import entries_read, live_branch, specialised
from ..mesh import Mesh
from ..updates import Update
from .parts import Parts
from .routes import distinct_columns

Derived = TypeVar("Derived")
Readings = Mapping[int, Array]
# The outcome, 0 or 1, at which each of some comparisons is held.
Outcomes = tuple[tuple[Node, int], ...]
# Payoffs that do not change in time are kept, up to about so many values.
_KEPT_VALUES = 20_000_000


class Inputs(NamedTuple):
    """The inputs `modes` and `choice` for some rows of values, and the mode whose y and readings each row takes."""

    modes: Array
    choice: Array
    source: NDArray[np.int64]


class Specialisations:
    """Formulas with their modes, choices and comparisons fixed. Every grid asks for the same, so they are kept."""

    def __init__(self, parts: Parts) -> None:
        self.parts = parts
        self.with_outcomes = functools.cache(self._with_outcomes)
        self.update = functools.cache(self._update)
        self._derived: dict[Hashable, Any] = {}

    def derived(self, build: Callable[..., Derived], *arguments: Hashable) -> Derived:
        """`build(self, *arguments)`, computed once."""
        if (key := (build, *arguments)) not in self._derived:
            self._derived[key] = build(self, *arguments)
        found: Derived = self._derived[key]
        return found

    def _with_outcomes(self, formula: Node, outcomes: Outcomes) -> Node:
        held = {test: tree.number(outcome) for test, outcome in outcomes}
        unrolled = self.parts.unrolled(formula)
        return (
            tree.rewritten(unrolled, lambda node, args: held.get(node) or live_branch(node, args)) if held else unrolled
        )

    @staticmethod
    def _update(formula: Node, values: tuple[tuple[str, int, float], ...], sharp: bool) -> Update:
        given = (
            {name: np.full(1 + max(k for _, k, _ in values), np.nan) for name in ("modes", "choice")} if values else {}
        )
        for name, k, value in values:
            given[name][k] = value
        return Update(specialised(formula, given["modes"], given["choice"]) if values else formula, sharp=sharp)


class MeshFormulas:
    """Evaluates unrolled formulas in t, x, y, the modes, a choice and the readings on a `mesh`.

    Attributes
    ----------
    shape, size : the shape of a component's values, and the count of nodes.
    stands : whether the nodes are fixed in x.
    """

    def __init__(self, formulas: Specialisations, mesh: Mesh) -> None:
        self.specialisations, self.parts, self.system, self.mesh = formulas, formulas.parts, formulas.parts.system, mesh
        count = len(self.system.modes)
        self.all_modes = Inputs(self.system.modes.values, np.zeros((0, count)), np.arange(count))
        self.shape, self.size = (count, *mesh.shape), int(np.prod(mesh.shape))
        self._nodes = np.ix_(*mesh.axes)
        now, later = (mesh.coordinates.states(t, [nodes[-1:] for nodes in mesh.axes]) for t in (0.0, 1.0))
        self.stands = np.array_equal(now, later)
        self._payoffs: dict[Node, Array] = {}

    def states(self, t: float) -> list[Array]:
        """x by coordinate, as arrays that broadcast against the mesh."""
        return self.mesh.coordinates.states(t, self._nodes)

    def _column(self, values: Array) -> Array:
        return values.reshape(*values.shape, *(1,) * len(self.mesh.shape))

    def variables(self, t: float, readings: Readings, inputs: Inputs | None = None) -> dict[str, Any]:
        """The inputs of a formula, which broadcast against values with a row for each of the `inputs`."""
        if inputs is not None:
            readings = {k: each[inputs.source] for k, each in readings.items()}
        modes, choice, _ = inputs or self.all_modes
        return {
            "t": t,
            "x": self.states(t),
            "modes": self._column(modes),
            "choice": self._column(choice),
            "readings": readings,
        }

    def exact(self, formula: Node, t: float, readings: Readings, y: Array | None = None) -> Array:
        """A formula at the nodes, in all modes. The result may be a read-only view."""
        values = evaluate(self.parts.unrolled(formula), y=y, **self.variables(t, readings))
        return np.broadcast_to(values, self.shape)

    def payoff(self, payoff: Node, t: float) -> Array:
        """A smoothed formula in t and x alone, with the shape of the mesh."""
        if payoff not in self._payoffs:
            values = self.mesh.smoothed(payoff, t)
            if "t" in payoff.variables or not self.stands or len(self._payoffs) * self.size > _KEPT_VALUES:
                return values
            self._payoffs[payoff] = values
        return self._payoffs[payoff]

    def smoothed(
        self, formula: Node, t: float, readings: Readings, y: Array | None = None, inputs: Inputs | None = None,
        sharp: bool = False,
    ) -> Array:  # fmt: skip
        """An unrolled formula with its kinks and jumps smoothed, with a row for each of the `inputs` or each mode.

        With `sharp`, the kinks that the solution places are left as they are.
        """
        modes, choice, source = inputs or self.all_modes
        out, read = np.empty((len(source), *self.mesh.shape)), self.system.read_by([formula])
        variables = [(name, k) for name in ("modes", "choice") for k in entries_read(name, [formula])]
        firsts, kinds = distinct_columns([formula], modes, choice) if variables else ([0], np.zeros(len(source)))
        for kind, first in enumerate(firsts):
            values = tuple((name, k, (modes if name == "modes" else choice)[k, first]) for name, k in variables)
            update, rows = self.specialisations.update(formula, values, sharp), np.flatnonzero(kinds == kind)
            payoffs = [self.payoff(payoff, t) for payoff in update.payoffs]
            # A kink that the solution places is smoothed in one mode at a time.
            for each in rows if update.bends else [rows]:
                own = np.zeros(()) if y is None else y[source[each]]
                out[each] = update(t, own, payoffs, smooth=True, readings={k: readings[k][source[each]] for k in read})
        return out

    def reading(self, reading: int, t: float, values: Array) -> Array:
        """A reading, from the values of its source."""
        formula = self.parts.unrolled(self.system.readings[reading].formula)
        if formula is tree.Y:
            return values
        mesh, d, out = self.mesh, len(self.mesh.axes), np.empty(self.shape)
        x = mesh.states(t).reshape(-1, d)
        for mode, u in enumerate(values):
            slopes = np.reshape(np.gradient(u, *mesh.axes, edge_order=2), (d, -1)).T
            grad = mesh.coordinates.gradient(t, x, slopes)
            z = z_from_delta(self.system.regime(mode).dynamics, t, x, grad) if "z" in formula.variables else grad
            out[mode].flat = evaluate(formula, z=z.T, grad=grad.T)
        return out

    def readings(self, formulas: Sequence[Node], t: float, values: Mapping[int, Array]) -> dict[int, Array]:
        """The readings of some formulas between dates, from the `values` of the components that are being solved."""
        found = {}
        for k in self.system.read_by(formulas):
            source = values.get(self.system.sources[k])
            found[k] = np.zeros(self.shape) if source is None else self.reading(k, t, source)
        return found

    def fault(self, name: str, t: float, values: Array, source: NDArray[np.int64] | None = None) -> SolverError:
        """The error for the first of some values that is not finite."""
        row, *node = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
        x = ", ".join(f"{each:.6g}" for each in self.mesh.states(t)[tuple(node)])
        place = ", ".join(
            filter(
                None,
                [f"t = {t:.6g}, x = {x}", self.system.modes.described(int(row if source is None else source[row]))],
            )
        )
        return SolverError(
            f"the {name} is not finite at {place}; make it finite wherever the state can go, "
            "for instance with max(..., 0) inside a root"
        )
