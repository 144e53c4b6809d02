"""Resolves the model, the driver and the control of a statement into formulas."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..formulas import tree
from ..formulas.calculus import substitute
from ..formulas.calendar import Calendar
from ..formulas.language import READS, is_reading_of_equation
from ..formulas.optimum import control, controls_in
from ..formulas.proofs import depends_on
from ..formulas.scope import Scope
from .control import Control, Controls, plain_controls
from .curves import NamedCurve
from .drivers import Coherent, Driver
from .dual_sets import DualTerms
from .dynamics import Dynamics
from .excursions import excursions
from .frozen import stated_values
from .jumps import JumpLaw, compensated
from .misreadings import warn_of_input
from .models import Model

# A `Problem`, whose module imports this one.
Statement = Any


def _warn_of_trading(driver: Driver, model: Model, f: tree.Node, dimension: int) -> None:
    """Warn that a driver treats the state as a traded asset, unless the hedge's term in it is proved to vanish."""
    if depends_on(f, "grad", dimension):
        warn_of_input(
            f'the driver "{driver.kind}" treats the state of this "{model.kind}" model as a traded asset, and so '
            'replaces its drift by the interest rate times x; if it is not one, use the driver "discount"',
            stacklevel=7,
        )


def scope_of(problem: Statement, others: Mapping[str, Any], maturity: Any = None) -> Scope:
    """The names of a problem, with these values or variables for its controls, modes, choices and equations."""
    curves = {name: NamedCurve(name, curve) for name, curve in problem.curves.items()}
    names = {**problem.parameters, **curves, **others}
    maturity = problem.maturity if maturity is None else maturity
    named = problem.parameters.get(maturity.strip(), maturity) if isinstance(maturity, str) else maturity
    calendar = Calendar(problem.today, problem.day_count, named, stated_values(problem))
    return Scope(names, maturity, problem.model.count_dimensions, calendar, problem.model.rates)


class Resolved(NamedTuple):
    """The model and the driver for the problem's side. Drivers read the model `uncompensated` for its jumps."""

    dynamics: Dynamics
    jumps: tuple[JumpLaw | None, ...]
    driver: tree.Node
    dual: DualTerms | None
    uncompensated: Dynamics


def model_and_driver(problem: Statement, scope: Scope) -> Resolved:
    dynamics = problem.model.resolve(scope)
    jumps = problem.jumps.resolve(scope, dynamics) if problem.jumps else ()
    return Resolved(
        compensated(dynamics, jumps), jumps, *side_driver(problem, problem.model, scope, dynamics), dynamics
    )


def side_driver(
    stated: Statement, model: Model, scope: Scope, dynamics: Dynamics
) -> tuple[tree.Node, DualTerms | None]:
    """The driver of a problem or of a further equation, for its side; and its parts if it is coherent."""
    dual = stated.driver.terms(scope) if isinstance(stated.driver, Coherent) else None
    if dual is not None:
        driver = dual.driver(scope.dimension)
    elif isinstance(stated.driver, Driver):
        driver = stated.driver.resolve(scope, dynamics)
        if stated.driver.trades and not model.is_price:
            with contextlib.suppress(tree.DependsOnRow):
                _warn_of_trading(stated.driver, model, driver, scope.dimension)
    else:
        driver = scope.function("driver", stated.driver, "t x y z grad", ("t x y z", "t x y z grad"))
    if stated.side == "buyer":
        # The buyer hedges the opposite claim, for which the other equations have the opposite values too.
        driver = tree.replace_nodes(driver, {node: -node for node in driver.walk() if is_reading_of_equation(node)})
        driver = -substitute(driver, {"y": -tree.Y, "z": -tree.Z, "grad": -tree.GRAD})
    return driver, dual


def controlled(
    problem: Statement, stated: Control, scope: Scope, symbolic: Resolved, terminal: tree.Node
) -> tuple[Resolved, Controls]:
    """Resolve a control. `symbolic` has the model and the driver as formulas in the control variables.

    Returns the model and the driver that the equation holds in their place, and the `Controls`.

    Solvers lay out grids and paths by the `plain` model, which is the model at one fixed control. That is a default
    control, unless noiseless trial paths (`excursions`) show that another earns more far from the start. The driver
    becomes the optimum over the controls of f + (drift - plain drift) . grad u. If a control is in the noise, the
    driver stays the plain one, and the solver optimises.
    """
    ranges = stated.ranges(scope)
    used = controls_in([symbolic.driver, symbolic.dynamics.drift, *symbolic.dynamics.noise_formulas()])
    for name in (name for k, name in enumerate(ranges.names) if k not in used):
        raise InputError(f"the control {name!r} stands in neither the model nor the driver; use it, or remove it")
    if "readings" in symbolic.driver.variables:
        raise InputError('[control] takes margin only with reference = "gaussian"; use that')

    def at(values: Iterable[Any], with_default: bool = False) -> Resolved:
        """The model and the driver with these numbers or formulas in place of the controls."""
        return model_and_driver(problem, scope.rebound(ranges.named(values, with_default)))

    # The ranges of keys can be checked only at fixed controls.
    for side, ends in (("low", ranges.low), ("high", ranges.high)):
        try:
            at(ends)
        except InputError as error:
            values = (f"its {side} end" if k in ranges.formulas else f"{end:g}" for k, end in enumerate(ends))
            where = ", ".join(f"{name} = {value}" for name, value in zip(ranges.names, values, strict=True))
            raise InputError(f"with the control at {where}: {error}") from None
    # A control whose range is a single point is replaced by that number, and one whose range varies by its share.
    pinned = ranges.low == ranges.high
    free = [ranges.low[k] if is_pinned else control(k) for k, is_pinned in enumerate(pinned)]
    if pinned.any() or ranges.formulas:
        symbolic = at(free)
    tried = at(free, with_default=True) if ranges.formulas else symbolic
    sign = 1.0 if (stated.goal == "max") == (problem.side == "seller") else -1.0
    plain = at(default := plain_controls(ranges, symbolic.dynamics, scope.maturity))
    default_low_high = np.array([default, ranges.low, ranges.high])
    alone = substitute(tried.driver, dict.fromkeys(READS, tree.number(0)))
    paths = excursions((tried.dynamics, alone), plain.dynamics, terminal, scope.maturity, sign, default_low_high)
    # If a constant drift earns most far from the start, solvers must lay out their grids and paths along it.
    in_noise = np.isin(np.arange(len(default)), list(controls_in(symbolic.dynamics.noise_formulas())))
    if recentred := np.any((centre := np.where(in_noise, default, paths.best())) != default):
        plain = at(centre)
    reach = paths.displacements.max(axis=2)
    controls = Controls(ranges, sign, symbolic.dynamics, symbolic.driver, plain.dynamics, reach)
    if pinned.all():
        return plain, controls
    best = controls.best.value
    if recentred:
        # This changes no value. It keeps a solver from taking out the linear part, which would undo the plain drift.
        best = tree.apply("max" if sign > 0 else "min", best, plain.driver)
    return plain._replace(driver=plain.driver if controls.in_noise else best, dual=None), controls
