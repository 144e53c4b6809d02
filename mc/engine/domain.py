"""Where paths can be, once events move them too."""

from __future__ import annotations

from fdbsde.formulas import Node, component, value_range
from fdbsde.problem import Domain, Equation, Move


class _MovedDomain(Domain):
    """A coordinate that the model keeps from crossing 0 stays so only if every event provably does."""

    def __init__(self, equation: Equation, moves: list[Move]) -> None:
        self._moves = moves
        super().__init__(equation)

    def _held(self, k: int, drift: Node) -> bool:
        kept = all(value_range(component(move.state, k), **self.boxes)[0] >= 0 for move in self._moves)
        return kept and super()._held(k, drift)


def path_domain(equation: Equation) -> Domain:
    moves = [each for each in equation.schedule.conditions if isinstance(each, Move)]
    return _MovedDomain(equation, moves) if moves else equation.derived(Domain)
