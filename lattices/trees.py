"""Sums and products of formulas that leave out their zeros."""

from __future__ import annotations

from collections.abc import Iterable

from fdbsde.formulas import ZERO, Node


def sparse_sum(terms: Iterable[Node]) -> Node:
    return sum((term for term in terms if not term.is_literal(0)), ZERO)


def sparse_product(a: Node, b: Node) -> Node:
    return ZERO if a.is_literal(0) or b.is_literal(0) else a * b
