"""The named drivers. Each builds the same kind of tree as a typed formula, so solvers need not know them.

Several build on the driver of replication at an interest rate r, R(r) = -r y - sum((mu - r) pi), where pi = x * grad
are the amounts held in the traded assets and mu their total returns. Rates, spreads and the aversion may be formulas in
t and x.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, ClassVar

from ..errors import InputError, require_choice, shown
from ..formulas import tree
from ..formulas.scope import Scope
from ..formulas.tree import GRAD, TIME, Node, X, Y, Z, apply
from .dual_sets import DualTerms, resolve_set
from .dynamics import Dynamics
from .frozen import Frozen
from .misreadings import RATE, warn_of_percentage

_RATES = ("rate", "lend", "borrow", "spread")


@dataclass(frozen=True)
class MarginTerms:
    """The checked keys of a margin driver."""

    reference: str
    level: float
    period: float


@dataclass(frozen=True, kw_only=True)
class Driver(Frozen):
    """The base of all named drivers."""

    kind: ClassVar[str]
    # Whether it is the cost of a hedge that holds the state's coordinates as assets.
    trades: ClassVar[bool] = False

    def resolve(self, scope: Scope, dynamics: Dynamics) -> Node:
        """The seller's driver f, as a formula in t, x, y, z and grad."""
        raise NotImplementedError

    def _term(self, scope: Scope, key: str, *limits: float) -> Node:
        """The field `key` as a scalar formula in t and x, checked against a minimum and a maximum if given."""
        node = scope.scalar(f"driver.{key}", getattr(self, key), "t x")
        scope.require_range(f"driver.{key}", getattr(self, key), node, *limits)
        return node

    def warn_of_percentages(self, scope: Scope, dynamics: Dynamics) -> None:
        """Warn of rates of 100% and more, unless the problem has neither prices nor calendar dates."""
        if self.trades or dynamics.logarithmic[0] or scope.calendar.today:
            for key in _RATES if type(self) in DRIVERS.values() else ():
                if hasattr(self, key) and "x" not in (rate := self._term(scope, key)).variables:
                    warn_of_percentage(f"driver.{key}", scope.samples(rate), RATE)


def _self_financing(rate: Node, dynamics: Dynamics) -> Node:
    """R(rate), where `gain` is mu x, and `traded` is 1 for an asset that can be held and 0 otherwise."""
    return -rate * Y - tree.reduce("sum", (dynamics.gain - rate * dynamics.traded * X) * GRAD)


@dataclass(frozen=True, kw_only=True)
class Discount(Driver):
    """Discounting alone, for states that are not traded assets: f = -rate y. The model's drift is kept as it is."""

    kind: ClassVar[str] = "discount"
    rate: Any

    def resolve(self, scope: Scope, dynamics: Dynamics) -> Node:
        return -self._term(scope, "rate") * Y


@dataclass(frozen=True, kw_only=True)
class Linear(Driver):
    """Replication with one interest rate: f = -rate y - sum((mu - rate) pi).

    pi = x * grad are the amounts held in the assets, and mu their total returns.
    """

    kind: ClassVar[str] = "linear"
    trades: ClassVar[bool] = True
    rate: Any

    def resolve(self, scope: Scope, dynamics: Dynamics) -> Node:
        return _self_financing(self._term(scope, "rate"), dynamics)


@dataclass(frozen=True, kw_only=True)
class Funding(Driver):
    """Replication with two interest rates: f is `Linear`'s at `lend`, plus (borrow - lend) max(sum(pi) - y, 0)."""

    kind: ClassVar[str] = "funding"
    trades: ClassVar[bool] = True
    lend: Any
    borrow: Any

    def resolve(self, scope: Scope, dynamics: Dynamics) -> Node:
        lend, borrow = self._term(scope, "lend"), self._term(scope, "borrow")
        borrowed = apply("max", tree.reduce("sum", dynamics.traded * X * GRAD) - Y, 0)
        return _self_financing(lend, dynamics) + (borrow - lend) * borrowed


@dataclass(frozen=True, kw_only=True)
class DefaultRisk(Driver):
    """Default at an intensity that depends on the value: f = -rate y - (1 - recovery) Q(y) y.

    Q takes the `intensities` at the increasing `thresholds`, is linear between them, and is flat outside.
    """

    kind: ClassVar[str] = "default-risk"
    rate: Any
    recovery: Any
    thresholds: Any
    intensities: Any

    def resolve(self, scope: Scope, dynamics: Dynamics) -> Node:
        levels, intensities = (self._list(scope, key) for key in ("thresholds", "intensities"))
        if len(levels) != len(intensities) or sorted(set(levels)) != levels or min(intensities) < 0:
            raise InputError(
                f"driver.thresholds = {shown(self.thresholds)} must increase, and driver.intensities = "
                f"{shown(self.intensities)} must give each of them an intensity of at least 0"
            )
        intensity = tree.number(intensities[0])
        for k in range(1, len(levels)):
            low, high = tree.number(levels[k - 1]), tree.number(levels[k])
            slope = tree.number(intensities[k] - intensities[k - 1]) / (high - low)
            intensity = intensity + slope * (apply("min", apply("max", Y, low), high) - low)
        return -self._term(scope, "rate") * Y - (1 - self._term(scope, "recovery", 0, 1)) * intensity * Y

    def _list(self, scope: Scope, key: str) -> list[float]:
        node = scope.tree(f"driver.{key}", getattr(self, key))
        return list(node.value) if node.vector else [node.value]


@dataclass(frozen=True, kw_only=True)
class Coherent(Driver):
    """A coherent risk measure (Ruszczynski and Yao): f = -rate y + the largest a.z over a set of radius `aversion`.

    `set` is "ball", "box" or "diamond", one of these after "positive-", a `DualSet`, or a projection function.
    """

    kind: ClassVar[str] = "coherent"
    aversion: Any
    rate: Any = 0.0
    set: Any = field(default="ball", hash=False)

    def terms(self, scope: Scope) -> DualTerms:
        return resolve_set(scope, self.set, self._term(scope, "rate"), self._term(scope, "aversion", 0))

    def resolve(self, scope: Scope, dynamics: Dynamics) -> Node:
        return self.terms(scope).driver(scope.dimension)


@dataclass(frozen=True, kw_only=True)
class Margin(Driver):
    """The cost of funding a margin M, the CVaR at `level` of the loss over `period`: f is `Linear`'s plus spread M.

    `reference` chooses M (Agarwal et al., 2018): "gaussian" is C sqrt(min(period, T - t)) norm(z) with C the normal
    CVaR, "exogenous" is the same with the Z of the problem without margin, and "cvar" is the true conditional CVaR.
    """

    kind: ClassVar[str] = "margin"
    trades: ClassVar[bool] = True
    rate: Any
    spread: Any
    level: Any
    period: Any
    reference: str = "gaussian"

    def terms(self, scope: Scope) -> MarginTerms:
        require_choice("driver.reference", self.reference, ["gaussian", "exogenous", "cvar"])
        level = scope.number("driver.level", self.level)
        if not 0 < level < 1:
            raise InputError(f"driver.level = {shown(self.level)} must lie strictly between 0 and 1, as in 0.99")
        return MarginTerms(self.reference, level, scope.number("driver.period", self.period, minimum=0))

    def resolve(self, scope: Scope, dynamics: Dynamics) -> Node:
        terms, normal = self.terms(scope), NormalDist()
        if terms.reference == "cvar":
            # The reading is the CVaR of minus the later value, so this is the CVaR of the value's fall.
            margin = Y + tree.reading(0)
        else:
            horizon = apply("min", tree.number(terms.period), scope.lookup("T") - TIME)
            normal_cvar = tree.number(normal.pdf(normal.inv_cdf(terms.level)) / (1 - terms.level))
            hedge_size = tree.norm(Z) if terms.reference == "gaussian" else tree.reading(0)
            margin = normal_cvar * apply("sqrt", horizon) * hedge_size
        return _self_financing(self._term(scope, "rate"), dynamics) + self._term(scope, "spread") * margin


DRIVERS: dict[str, type[Driver]] = {
    driver.kind: driver for driver in (Discount, Linear, Funding, DefaultRisk, Coherent, Margin)
}
