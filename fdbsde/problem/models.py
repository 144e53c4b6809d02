"""The forward models. Any number may be a formula of the problem's parameters, and a scalar stands for every asset."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError, shown
from ..formulas import tree
from ..formulas.scope import MAX_DIMENSION, Scope, is_list
from ..formulas.tree import ONE, ZERO, Array, Node, X
from .correlation import Correlation
from .dynamics import Dynamics, GaussianDynamics, GeneralDynamics, HestonDynamics
from .frozen import Frozen
from .hull_white import TermStructure
from .misreadings import (
    RATE,
    VARIANCE,
    VOLATILITY,
    VOLATILITY_OF_VARIANCE,
    warn_of_local_volatility,
    warn_of_percentage,
)

# For the models of a price, the size from which each key looks like a percentage.
_PERCENT_LIKE = {
    "drift": RATE,
    "dividend": RATE,
    "volatility": VOLATILITY,
    "long_variance": VARIANCE,
    "vol_of_variance": VOLATILITY_OF_VARIANCE,
}


@dataclass(frozen=True, kw_only=True)
class Model(Frozen):
    """The base of all models."""

    kind: ClassVar[str]
    # Whether its state is known to be the price of an asset.
    is_price: ClassVar[bool] = False

    def count_dimensions(self, scope: Scope) -> int:
        """The dimension d of the state. It is found first, since the other keys are read as vectors of length d."""
        raise NotImplementedError

    def resolve(self, scope: Scope) -> Dynamics:
        """Check the model's keys, and turn them into formulas."""
        raise NotImplementedError

    def rates(self, scope: Scope) -> TermStructure | None:
        """The formulas `short_rate` and `bond`, if the model has them."""
        return None

    def _infer_dimension(self, scope: Scope, given: Any, *keys: str) -> int:
        """The dimension as given, or else the length of the first list among these keys."""
        if given is not None:
            return scope.count("model.dimension", given, MAX_DIMENSION)
        for key in keys:
            value = scope.dereference(getattr(self, key))
            if is_list(value) and len(value):
                return len(value)
        first = scope.tree(f"model.{keys[0]}", getattr(self, keys[0]))
        return len(tree.by_row(first)) if first.vector else 1

    def _coefficient(self, scope: Scope, key: str, minimum: float = -math.inf, maximum: float = math.inf) -> Node:
        """The field `key` as a checked formula in t: a vector, or a scalar for Heston's model."""
        value = getattr(self, key)
        read = scope.scalar if isinstance(self, Heston) else scope.vector
        node = read(f"model.{key}", value, "t")
        scope.require_range(f"model.{key}", value, node, minimum, maximum)
        if self.is_price and key in _PERCENT_LIKE:
            warn_of_percentage(f"model.{key}", scope.samples(node), _PERCENT_LIKE[key])
        return node


def _positive(spot: Array, value: Any) -> Array:
    if np.any(spot <= 0):
        raise InputError(f'model.spot = {shown(value)} must be positive; a model of kind "brownian" can start anywhere')
    return spot


@dataclass(frozen=True, kw_only=True)
class BlackScholes(Model):
    """dX = X ((drift - dividend) dt + volatility dB), with B correlated. Coefficients may depend on t.

    Parameters
    ----------
    spot, volatility, dividend : scalar or shape (d,)
    drift : scalar or shape (d,)
        The total return, dividends included.
    correlation : scalar or shape (d, d)
    dimension : int, optional
        Needed only when no other argument is a list.
    """

    kind: ClassVar[str] = "black-scholes"
    is_price: ClassVar[bool] = True
    spot: Any
    volatility: Any
    drift: Any = 0.0
    dividend: Any = 0.0
    correlation: Any = 0.0
    dimension: Any = None

    def count_dimensions(self, scope: Scope) -> int:
        return self._infer_dimension(scope, self.dimension, "spot", "volatility", "drift", "dividend", "correlation")

    def resolve(self, scope: Scope) -> Dynamics:
        d = scope.dimension
        drift, dividend = self._coefficient(scope, "drift"), self._coefficient(scope, "dividend")
        volatility = self._coefficient(scope, "volatility", minimum=0)
        return GaussianDynamics(
            start=_positive(scope.starting_state("model.spot", self.spot), self.spot),
            lower=np.zeros(d),
            upper=np.full(d, np.inf),
            logarithmic=(True,) * d,
            drift=(drift - dividend) * X,
            traded=ONE,
            gain=drift * X,
            dividend=dividend,
            trend=drift - dividend - 0.5 * volatility**2,
            volatility=volatility,
            correlation=Correlation(scope, self.correlation),
        )


@dataclass(frozen=True, kw_only=True)
class Brownian(Model):
    """dX = drift dt + volatility dB, with B correlated. Coefficients may depend on t.

    Parameters
    ----------
    start, drift, volatility : scalar or shape (d,)
    correlation : scalar or shape (d, d)
    dimension : int, optional
        Needed only when no other argument is a list.
    """

    kind: ClassVar[str] = "brownian"
    start: Any = 0.0
    drift: Any = 0.0
    volatility: Any = 1.0
    correlation: Any = 0.0
    dimension: Any = None

    def count_dimensions(self, scope: Scope) -> int:
        return self._infer_dimension(scope, self.dimension, "start", "volatility", "drift", "correlation")

    def resolve(self, scope: Scope) -> Dynamics:
        d = scope.dimension
        drift = self._coefficient(scope, "drift")
        return GaussianDynamics(
            start=scope.starting_state("model.start", self.start),
            lower=np.full(d, -np.inf),
            upper=np.full(d, np.inf),
            logarithmic=(False,) * d,
            drift=drift,
            traded=ONE,
            gain=drift,
            dividend=ZERO,
            trend=drift,
            volatility=self._coefficient(scope, "volatility", minimum=0),
            correlation=Correlation(scope, self.correlation),
        )


@dataclass(frozen=True, kw_only=True)
class Heston(Model):
    """The model of Heston (1993): a price x[0] with stochastic variance x[1]. Only the price is traded.

    dS = S ((drift - dividend) dt + sqrt(v) dB1) and dv = mean_reversion (long_variance - v) dt + vol_of_variance
    sqrt(v) dB2, from (`spot`, `variance`), with B1 and B2 correlated. Coefficients may depend on t.
    """

    kind: ClassVar[str] = "heston"
    is_price: ClassVar[bool] = True
    spot: Any
    variance: Any
    mean_reversion: Any
    long_variance: Any
    vol_of_variance: Any
    drift: Any = 0.0
    dividend: Any = 0.0
    correlation: Any = 0.0

    def count_dimensions(self, scope: Scope) -> int:
        return 2

    def resolve(self, scope: Scope) -> Dynamics:
        price, variance = tree.component(X, 0), tree.component(X, 1)
        drift, dividend = self._coefficient(scope, "drift"), self._coefficient(scope, "dividend")
        speed, level, noise = (
            self._coefficient(scope, key, minimum=0) for key in ("mean_reversion", "long_variance", "vol_of_variance")
        )
        correlation = self._coefficient(scope, "correlation", -1, 1)
        spot = _positive(np.array([scope.number("model.spot", self.spot)]), self.spot)
        start = np.append(spot, scope.number("model.variance", self.variance, minimum=0))
        warn_of_percentage("model.variance", start[1], VARIANCE)
        root = tree.apply("sqrt", variance)
        return HestonDynamics(
            start=start,
            lower=np.zeros(2),
            upper=np.full(2, np.inf),
            logarithmic=(True, False),
            drift=tree.stack([(drift - dividend) * price, speed * (level - variance)]),
            traded=tree.number([1, 0]),
            gain=tree.stack([drift * price, ZERO]),
            dividend=dividend,
            matrix=[
                [root * price, ZERO],
                [noise * correlation * root, noise * tree.apply("sqrt", 1 - correlation**2) * root],
            ],
            carry=drift - dividend,
            mean_reversion=speed,
            long_variance=level,
            vol_of_variance=noise,
            correlation=correlation,
        )


@dataclass(frozen=True, kw_only=True)
class SDE(Model):
    """dX = drift(t, X) dt + diffusion(t, X) dW, with W a standard Brownian motion.

    Parameters
    ----------
    start : scalar or shape (d,)
    drift : formula or list of d formulas
    diffusion : formula, list of d formulas (a diagonal), or d rows of up to d formulas
    lower, upper : scalar or shape (d,), optional
        The state's range; entries may be infinite. A state that would cross a bound is reflected there.
    dimension : int, optional
        Needed only when no other argument is a list.
    """

    kind: ClassVar[str] = "sde"
    start: Any
    diffusion: Any
    drift: Any = 0.0
    lower: Any = -math.inf
    upper: Any = math.inf
    dimension: Any = None

    def count_dimensions(self, scope: Scope) -> int:
        return self._infer_dimension(scope, self.dimension, "start", "drift", "diffusion")

    def resolve(self, scope: Scope) -> Dynamics:
        start = scope.starting_state("model.start", self.start)
        lower, upper = self._bound(scope, "lower"), self._bound(scope, "upper")
        if np.any(lower >= upper) or np.any(start < lower) or np.any(start > upper):
            raise InputError(
                f"model.start = {shown(self.start)} must lie in a range from model.lower = {shown(self.lower)} "
                f"up to a larger model.upper = {shown(self.upper)}"
            )
        drift = scope.vector("model.drift", self.drift, "t x")
        dynamics = GeneralDynamics(
            start=start,
            lower=lower,
            upper=upper,
            logarithmic=(False,) * len(start),
            drift=drift,
            traded=ONE,
            gain=drift,
            dividend=ZERO,
            matrix=self._matrix(scope),
        )
        # A mere warning is not worth solving the rows of a table apart.
        with contextlib.suppress(tree.DependsOnRow):
            warn_of_local_volatility(dynamics)
        return dynamics

    def _bound(self, scope: Scope, key: str) -> Array:
        value, d = scope.dereference(getattr(self, key)), scope.dimension
        entries = value if is_list(value) else [value] * d
        if len(entries) != d:
            raise InputError(f"model.{key} = {shown(value)} must be one number or a list of {d}")
        infinite = (math.inf, -math.inf, "inf", "-inf")
        return np.array(
            [float(entry) if entry in infinite else scope.number(f"model.{key}", entry) for entry in entries]
        )

    def _matrix(self, scope: Scope) -> list[list[Node]]:
        key, d = "model.diffusion", scope.dimension
        rows = scope.rows(key, self.diffusion)
        if not (is_list(rows) and any(is_list(row) for row in rows)):
            diagonal = scope.vector(key, rows, "t x")
            return [[ZERO] * i + [tree.component(diagonal, i)] + [ZERO] * (d - 1 - i) for i in range(d)]
        if len(rows) != d or not all(is_list(row) and 0 < len(row) == len(rows[0]) <= d for row in rows):
            raise InputError(f"{key} = {shown(rows)} must have {d} rows of equal length, with at most {d} entries each")
        return [[scope.scalar(key, entry, "t x") for entry in row] + [ZERO] * (d - len(row)) for row in rows]


@dataclass(frozen=True, kw_only=True)
class HullWhite(Model):
    """The short rate of Hull and White (1990), fitted to today's curve. Formulas gain `short_rate` and `bond(T)`.

    x is the short rate less its mean: dx = -mean_reversion x dt + volatility dW, from 0.

    Parameters
    ----------
    curve : str
        The name of a curve of zero rates, or of forward rates.
    mean_reversion : number
    volatility : number, or the name of a curve of kind "steps"
    """

    kind: ClassVar[str] = "hull-white"
    curve: str
    mean_reversion: Any
    volatility: Any

    def count_dimensions(self, scope: Scope) -> int:
        return 1

    def rates(self, scope: Scope) -> TermStructure:
        return TermStructure(scope, self.curve, self.mean_reversion, self.volatility)

    def resolve(self, scope: Scope) -> Dynamics:
        rates = scope.rates
        assert isinstance(rates, TermStructure)
        drift = -rates.speed * X
        return GeneralDynamics(
            start=scope.starting_state("model.start", 0.0),
            lower=np.full(1, -np.inf),
            upper=np.full(1, np.inf),
            logarithmic=(False,),
            drift=drift,
            traded=ONE,
            gain=drift,
            dividend=ZERO,
            matrix=[[rates.volatility]],
        )


MODELS: dict[str, type[Model]] = {model.kind: model for model in (BlackScholes, Brownian, Heston, SDE, HullWhite)}
