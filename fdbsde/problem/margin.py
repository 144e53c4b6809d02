"""The components and readings behind a margin that depends on more than (t, x, y, z) (Agarwal et al., 2018).

The driver `Margin` reads such a margin as `tree.reading(0)`.
"""

from __future__ import annotations

import dataclasses

from ..formulas import tree
from ..formulas.calculus import split_affine
from . import features
from .component import Component, Cvar, Reading
from .drivers import MarginTerms
from .equation import Equation

_REFERENCE_NAME = "{} without margin".format


def with_margin(equation: Equation, terms: MarginTerms) -> Equation:
    """The equation with the margin as reading 0 of each component. Exogenous margin also doubles the components."""
    if terms.reference == "cvar":
        loss, cvar = tree.Y if equation.buyer else -tree.Y, Cvar(terms.level, terms.period)
        stack = [_reads(each, Reading(each.name, loss, features.CVAR_MARGIN, cvar)) for each in equation.components]
    else:
        hedge_size, feature = tree.norm(tree.Z), features.EXOGENOUS_MARGIN
        stack = [_reference_component(each) for each in equation.components]
        stack += [
            _reads(each, Reading(_REFERENCE_NAME(each.name), hedge_size, feature)) for each in equation.components
        ]
    return dataclasses.replace(equation, components=tuple(stack))


def _reference_component(component: Component) -> Component:
    """The component without the cost of margin, which is the part of its driver that is linear in the reading."""
    return dataclasses.replace(
        component,
        name=_REFERENCE_NAME(component.name),
        driver=split_affine(component.driver, frozenset({"readings"})).free,
        readings=tuple(each._replace(component=_REFERENCE_NAME(each.component)) for each in component.readings),
    )


def _reads(component: Component, margin: Reading) -> Component:
    """The component with the margin put in front of its readings."""
    knock_in = component.knock_in and component.knock_in._replace(reading=component.knock_in.reading + 1)
    return dataclasses.replace(component, readings=(margin, *component.readings), knock_in=knock_in)
