"""What `regression` refuses of a system, and its estimate for the rest."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fdbsde.errors import InputError
from fdbsde.formulas import Array
from fdbsde.problem import Equation, Switch, deviations, features, z_from_delta
from fdbsde.solving import Estimate, Goal, Surface, SystemSurface

from ..engine.blas import one_thread
from ..engine.diffusion import Diffusion
from ..engine.simulation import Simulation
from ..engine.tails import OUT_OF_REACH, mean_is_out_of_reach
from ..refinement.biases import HALF_ORDER_FACTOR, HALF_ORDER_STEPS, narrow_band
from ..refinement.loop import SOURCES, Conclusion, refine
from .barriers import knocked_into
from .biases import stand_ins, time_factors
from .greeks import delta_of, differentiate
from .levels import Level, Request
from .refinement import FIRST_PATHS, Refinement
from .scheme import Sizes
from .structure import Structure, formulas_read_by
from .surface import FittedValues, restored_values
from .switches import modes_set_by
from .training import training_paths

# Where the sizes are given: the size of the fit, and the steps as a multiple of those of the first level.
_GIVEN_SIZE, _GIVEN_STEPS = 2, 4


class Options(NamedTuple):
    """The options of `regression` that serve for a system."""

    steps: int | None
    paths: int | None
    training: int | None
    cells: int | None
    estimate_error: bool


def _moves_paths(switch: Switch, structure: Structure) -> bool:
    """Whether a path can come out of an event as another than it went in."""
    return bool(switch.state or switch.choice.ranges or (modes_set_by(switch) and not structure.shares_paths))


def unmet_by_system(equation: Equation) -> str | None:
    """Why a system cannot be solved, as the rest of a sentence that starts with the method's name; or None."""
    if features.PRICE_JUMPS in equation.features:
        return f"does not take {features.PRICE_JUMPS} with cancellation or a knock-in, or in a system of equations"
    structure = equation.derived(Structure)
    system, models = structure.system, structure.models
    if features.EXOGENOUS_MARGIN in equation.features and structure.switches:
        return f"does not take {features.EXOGENOUS_MARGIN} with events in a system of equations"
    for action in structure.actions:
        read, condition = system.read_by(formulas_read_by(action)), action.condition
        if any(system.readings[k].formula.variables != {"y"} for k in read):
            return "takes the hedge of another equation only in a driver, not on a date"
        if read and condition.feature == features.CONTINUOUS_KNOCK_OUT and knocked_into(system, condition) is None:
            return f"does not take {condition.feature} that reads another equation"
        if read and isinstance(condition, Switch) and _moves_paths(condition, structure):
            advice = "state its payment as an event of its own"
            return f"does not take {condition.key}, which reads another equation and acts on the state ({advice})"
    if structure.drivers.reads_grad and not all(each.derived(Diffusion).is_regular() for each in models.equations):
        return "does not take a system whose driver reads a gradient, unless the noise reaches every direction"
    if any(each.derived(mean_is_out_of_reach) for each in equation.derived(stand_ins)):
        return OUT_OF_REACH
    return None


def _first_steps(structure: Structure) -> int:
    factor = structure.equation.derived(time_factors)[structure.system.main] if not structure.exact_in_time else 0.0
    return max(structure.first_steps(), HALF_ORDER_STEPS if factor == HALF_ORDER_FACTOR else 0)


def _first_request(structure: Structure, options: Options, seed: int) -> Request:
    periods = sum(date > 0 for date in structure.system.dates)
    if options.steps is not None and options.steps < periods:
        raise InputError(f"steps = {options.steps} is too few for the contract's dates; use at least {periods}")
    counts = structure.counts(options.steps or _first_steps(structure))
    return Request(structure, counts, Sizes(0, options.cells, options.training), seed, run=0)


def _on_given_sizes(request: Request, options: Options) -> Refinement:
    is_refined = options.steps is None and not request.structure.exact_in_time
    counts = request.structure.counts(_GIVEN_STEPS * request.structure.first_steps()) if is_refined else request.counts
    level = Level(request._replace(counts=counts, sizes=request.sizes._replace(size=_GIVEN_SIZE)))
    level.extend(options.paths or 4 * FIRST_PATHS)
    refinement = Refinement(request, fixed_steps=True)
    refinement.levels.append(level)
    return refinement


def _z_of(equation: Equation, delta: Array) -> Array:
    """Z at the start. It needs no delta in a coordinate that has no noise."""
    known = np.where(deviations(equation.derived(Structure).in_starting_mode) > 0, delta, 0.0)
    return np.asarray(z_from_delta(equation, 0.0, equation.dynamics.start[None], known[None])[0])


def estimate_system(equation: Equation, options: Options, goal: Goal, seed: int) -> Estimate:
    structure = equation.derived(Structure)
    system, request = structure.system, _first_request(structure, options, seed)
    with one_thread():
        if options.paths is not None or not options.estimate_error:
            refinement = _on_given_sizes(request, options)
            outcome = Conclusion(refinement.result(system.main).parts)
        else:
            refinement = Refinement(request, fixed_steps=options.steps is not None)
            outcome = refine(refinement, goal)
        levels = refinement.levels[-2:]
        delta, delta_error = delta_of(levels)
    fine, equations = levels[-1], {}
    bands = (narrow_band(each.derived(Simulation), fine.scheme.count) for each in equation.derived(stand_ins))
    band = next(filter(None, bands), None) if refinement.compares_steps else None
    outcome = band.allowed_for(outcome, goal) if band else outcome
    for name, (component, quantity) in list(system.outputs.items())[1:]:
        value, parts = refinement.result(component)
        equations[name] = quantity * value, abs(quantity) * sum(parts.values())
    return Estimate(
        value=refinement.result(system.main).value,
        **outcome.fields(),
        sources=SOURCES,
        omits=() if (refinement.compares_steps and not band) or structure.exact_in_time else ("time",),
        notes=(band.note,) if band else (),
        z=_z_of(equation, delta),
        delta=delta,
        delta_error=delta_error,
        equations=equations,
        differentiate=functools.partial(differentiate, levels),
        diagnostics={
            "fit": "splines",
            "steps": fine.scheme.count,
            "cells": fine.scheme.basis.cells,
            "functions": fine.scheme.basis.functions,
            "training": training_paths(fine.scheme.basis, fine.scheme.sizes),
            "paths": fine.paths,
            "modes": len(system.modes),
            "dual_gap": 2 * float(fine.summary.policy[system.main]),
        },
        surface=SystemSurface(equation, FittedValues(fine.scheme)),
    )


def restored_system(equation: Equation, options: Options, arrays: Mapping[str, Any]) -> Surface | None:
    values = restored_values(equation.derived(Structure), options.cells, arrays)
    return None if values is None else SystemSurface(equation, values)
