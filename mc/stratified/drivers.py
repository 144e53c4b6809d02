"""The driver in y and z alone, since cubes fit Z and have no grad u."""

from __future__ import annotations

from typing import NamedTuple

from fdbsde.formulas import substitute, tree
from fdbsde.kernels import Formula
from fdbsde.problem import Equation

from ..engine.backward import slopes_of
from ..engine.simulation import Simulation
from ..engine.taming import tamed


class DriversInZ(NamedTuple):
    """The remainder of the driver with grad u written through z: as it is, as training sees it, and its slopes."""

    whole: Formula | None
    training: Formula | None
    slopes: Formula | None


def drivers_in_z(equation: Equation) -> DriversInZ:
    simulation, d = equation.derived(Simulation), equation.dimension
    in_z = {"grad": simulation.gradient_from_z() or tree.ZERO}
    remainder = substitute(simulation.remainder, in_z)
    return DriversInZ(
        Formula([remainder], d) if simulation.driver else None,
        Formula([tamed(equation, remainder)], d) if simulation.driver else None,
        slopes_of(remainder, d) if simulation.slopes else None,
    )
