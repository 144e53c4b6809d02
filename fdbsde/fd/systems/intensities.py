"""The intensities of a system on one mesh."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...formulas.tree import Array, evaluate
from ...problem.system_checks import negative_intensity
from .mesh_formulas import MeshFormulas


class Intensities:
    """Switch k leads from the mode `source[k]` to the mode `target[k]`."""

    def __init__(self, formulas: MeshFormulas) -> None:
        self._formulas, self._rates = formulas, formulas.system.rates
        self.source, self.target = np.array([rate[:2] for rate in self._rates], dtype=np.int64).reshape(-1, 2).T
        count, switches = formulas.shape[0], len(self._rates)
        self._by_source = sparse.csr_array((np.ones(switches), (self.source, np.arange(switches))), (count, switches))
        read = frozenset[str]().union(*(rate.intensity.variables for rate in self._rates))
        self._vary_in_x = "x" in read
        self._are_steady = "t" not in read and (formulas.stands or not self._vary_in_x)
        self._latest: tuple[float, Array, Array] | None = None

    def _found(self, t: float) -> tuple[float, Array, Array]:
        if self._latest is None or not (self._are_steady or self._latest[0] == t):
            formulas = self._formulas
            values = np.empty((len(self._rates), formulas.size if self._vary_in_x else 1))
            for row, rate in zip(values, self._rates, strict=True):
                intensity = formulas.parts.unrolled(rate.intensity)
                exact = evaluate(intensity, t=t, x=formulas.states(t))
                if not (exact >= 0).all():
                    exact = np.broadcast_to(exact, formulas.mesh.shape)
                    node = np.unravel_index(np.argmin(exact >= 0), exact.shape)
                    raise negative_intensity(rate, exact[node], t, formulas.mesh.states(t)[node])
                # Smoothing dips below 0 beside a jump.
                row[:] = formulas.payoff(intensity, t).clip(0).ravel() if "x" in intensity.variables else exact
            self._latest = t, values, self._by_source @ values
        return self._latest

    def at(self, t: float) -> Array:
        """The intensity of each switch: shape (switches, 1 or nodes)."""
        return self._found(t)[1]

    def leaving(self, t: float) -> Array:
        """The total intensity out of each mode: shape (modes, 1 or nodes)."""
        return self._found(t)[2]

    def arrivals(self, t: float, values: Array) -> Array:
        """For each mode, the sum of each intensity times the values (modes, nodes) in its target."""
        found: Array = self._by_source @ (self.at(t) * values[self.target])
        return found
