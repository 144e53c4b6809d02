"""The part of a step's defect that is of second order in its normals. Its mean is 0, so it is a control variate."""

from __future__ import annotations

import numpy as np

from fdbsde.formulas import Array

from ...engine.simulation import Simulation
from ...engine.states import States, dots
from . import additive
from . import bsplines as splines
from .additive import Additive
from .structure import Structure


def curvature_gains(
    structure: Structure, later: Additive, simulation: Simulation, states: States, normals: Array
) -> Array:
    """What the curvature of the `later` function earns over the step from some states, less its mean."""
    features, scales = additive.read(structure, states), later.frame.scales
    deviations, moves = additive.feature_noise(structure, simulation, states, features, normals)
    places = additive.placed(later.frame, features.values)
    gains = splines.bends(later.coefficients, places, scales * deviations, scales * moves)
    if later.curvature is not None and simulation.gaussian:
        noise = additive.step_noise(states)
        form = noise.T @ later.curvature @ noise
        gains += (dots(normals, form @ normals) - np.trace(form)) / 2
    return np.nan_to_num(gains, posinf=0.0, neginf=0.0)
