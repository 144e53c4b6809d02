"""What a method declares that it takes. Anything that is not declared is refused."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..problem.features import FEATURES


class Support(NamedTuple):
    """How far a method takes a feature.

    `proviso` is a further condition, in the manual's words, that the method's `unmet_proviso` checks. `advice` is added
    to a refusal for the dimension.
    """

    most_dimensions: float = math.inf
    proviso: str = ""
    advice: str = ""

    def __str__(self) -> str:
        dimensions = _dimensions(self.most_dimensions) if self.most_dimensions < math.inf else ""
        return ", ".join(filter(None, [dimensions, self.proviso])) or "yes"


Declaration = Mapping[str, Support]


def fully(*features: str) -> dict[str, Support]:
    """These features, in every dimension that the method takes."""
    return dict.fromkeys(features, Support())


def _dimensions(most: float) -> str:
    return "in one dimension" if most == 1 else f"in up to {most} dimensions"


def undeclared(declaration: Declaration, features: Iterable[str], dimension: int) -> str | None:
    """Why a declaration does not cover these features in this dimension, or None if it does."""
    for feature in features:
        if feature not in declaration:
            return f"does not take {feature}"
        support = declaration[feature]
        if dimension > support.most_dimensions:
            advice = f" ({support.advice})" if support.advice else ""
            return f"takes {feature} {_dimensions(support.most_dimensions)} only{advice}"
    return None


def markdown_table(methods: Mapping[str, tuple[float, Declaration]]) -> str:
    """The manual's table, from each method's most dimensions and its declaration."""
    rows = [["", *(f"`{name}`" for name in methods)], ["---"] * (1 + len(methods))]
    rows.append(["dimensions", *("any" if most == math.inf else f"1 to {most}" for most, _ in methods.values())])
    for feature in FEATURES:
        rows.append([feature, *(str(declaration.get(feature, "no")) for _, declaration in methods.values())])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
