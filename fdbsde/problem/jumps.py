"""Jumps of a price, which is multiplied by exp(J) at the times of a Poisson process.

Between jumps the drift is lowered by the compensator, intensity (E[exp(J)] - 1), so the mean return stays as stated.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError, shown
from ..formulas import tree
from ..formulas.scope import Scope
from ..formulas.tree import Array, X
from .dynamics import Dynamics, GaussianDynamics, HestonDynamics
from .frozen import Frozen
from .misreadings import LOG_JUMP, warn_of_percentage

# Beyond these, exp(J) overflows or a step could not hold the jumps.
_LARGEST_LOG_JUMP, _MOST_INTENSITY = 10.0, 1e5


@dataclass(frozen=True)
class JumpLaw:
    """The jumps of one coordinate, which come at the rate `intensity`. A subclass gives the law of the log jump J."""

    intensity: float

    def moment(self, power: Array) -> Array:
        """The mean of exp(power J); infinite where it has none."""
        raise NotImplementedError

    @property
    def mean_square(self) -> float:
        """The second moment E[J^2]."""
        raise NotImplementedError

    @property
    def compensator(self) -> float:
        """The mean growth rate that the jumps give the price: intensity (E[exp(J)] - 1)."""
        return self.intensity * (float(self.moment(np.array(1.0))) - 1)


@dataclass(frozen=True)
class NormalJumps(JumpLaw):
    mean: float
    deviation: float

    def moment(self, power: Array) -> Array:
        return np.exp(power * self.mean + (power * self.deviation) ** 2 / 2)

    @property
    def mean_square(self) -> float:
        return self.mean**2 + self.deviation**2


@dataclass(frozen=True)
class DoubleExponentialJumps(JumpLaw):
    """Kou's law. With `up_probability` J is exponential at `up_rate`; otherwise -J is, at `down_rate`."""

    up_probability: float
    up_rate: float
    down_rate: float

    def moment(self, power: Array) -> Array:
        # With p = up_probability, the moment is p up_rate / (up_rate - power) + (1 - p) down_rate / (down_rate +
        # power). The third argument of np.divide is its output, which stays infinite where a denominator is not
        # positive.
        total = np.zeros(np.shape(power))
        for share, rate, sign in (
            (self.up_probability, self.up_rate, 1),
            (1 - self.up_probability, self.down_rate, -1),
        ):
            decay = rate - sign * power
            total += np.divide(share * rate, decay, np.full_like(total, math.inf), where=decay > 0) if share else 0
        return total

    @property
    def mean_square(self) -> float:
        return 2 * self.up_probability / self.up_rate**2 + 2 * (1 - self.up_probability) / self.down_rate**2


@dataclass(frozen=True, kw_only=True)
class Jumps(Frozen):
    """The base of the kinds of jumps. Each key is one number, or one for each asset. Assets jump independently."""

    kind: ClassVar[str]
    intensity: Any

    def _laws(self, read: Any) -> list[JumpLaw]:
        """The law of each asset. `read(key, minimum, maximum)` gives a key's checked value for each."""
        raise NotImplementedError

    def resolve(self, scope: Scope, dynamics: Dynamics) -> tuple[JumpLaw | None, ...]:
        """The law of jumps of each coordinate, or None for one that has none. It is empty if no coordinate jumps."""
        if not dynamics.logarithmic[0]:
            raise InputError('[jumps] multiply a price; use them with a model of kind "black-scholes" or "heston"')
        heston = isinstance(dynamics, HestonDynamics)

        def read(key: str, minimum: float, maximum: float) -> list[float]:
            value = getattr(self, key)
            node = (scope.scalar if heston else scope.vector)(f"jumps.{key}", value)
            scope.require_range(f"jumps.{key}", value, node, minimum, maximum)
            return np.atleast_1d(node.value).tolist()

        # The second coordinate of Heston's model, the variance, does not jump.
        laws = [law if law.intensity else None for law in self._laws(read)] + [None] * heston
        return tuple(laws) if any(laws) else ()


@dataclass(frozen=True, kw_only=True)
class MertonJumps(Jumps):
    """Jumps that multiply a price by exp(J), with J normal (Merton, 1976; with Heston's model, Bates, 1996).

    Parameters
    ----------
    intensity : the mean number of jumps in a unit of time
    mean, deviation : the mean and standard deviation of J, the logarithm of the factor on the price
    """

    kind: ClassVar[str] = "merton"
    mean: Any
    deviation: Any

    def _laws(self, read: Any) -> list[JumpLaw]:
        means = read("mean", -_LARGEST_LOG_JUMP, _LARGEST_LOG_JUMP)
        deviations = read("deviation", 0, math.sqrt(_LARGEST_LOG_JUMP))
        warn_of_percentage("jumps.mean", np.array(means), LOG_JUMP, unit=" in the logarithm of the price")
        return list(map(NormalJumps, read("intensity", 0, _MOST_INTENSITY), means, deviations))


@dataclass(frozen=True, kw_only=True)
class KouJumps(Jumps):
    """Jumps that multiply a price by exp(J), with J exponential, either upward or downward (Kou, 2002).

    Parameters
    ----------
    intensity : the mean number of jumps in a unit of time
    up_probability : the probability that a jump is upward
    up_rate, down_rate : the inverses of the mean sizes of J. The first must be above 1.
    """

    kind: ClassVar[str] = "kou"
    up_probability: Any
    up_rate: Any
    down_rate: Any

    def _laws(self, read: Any) -> list[JumpLaw]:
        up, down = (read(key, -math.inf, math.inf) for key in ("up_rate", "down_rate"))
        if min(up) <= 1:
            raise InputError(
                f"jumps.up_rate = {shown(self.up_rate)} must be above 1, or the price has no finite mean; "
                "it is 1 over the mean size of a jump up"
            )
        if min(down) <= 0:
            raise InputError(
                f"jumps.down_rate = {shown(self.down_rate)} must be positive; it is 1 over the mean size of a jump down"
            )
        intensities, probabilities = read("intensity", 0, _MOST_INTENSITY), read("up_probability", 0, 1)
        return list(map(DoubleExponentialJumps, intensities, probabilities, up, down))


def compensated(dynamics: Dynamics, laws: tuple[JumpLaw | None, ...]) -> Dynamics:
    """The dynamics between jumps, with the compensator taken off the drift. `gain` is still the total return."""
    if not laws:
        return dynamics
    rates = tree.number([law.compensator if law else 0.0 for law in laws])
    drift = dynamics.drift - rates * X
    if isinstance(dynamics, HestonDynamics):
        return dataclasses.replace(dynamics, drift=drift, carry=dynamics.carry - tree.component(rates, 0))
    assert isinstance(dynamics, GaussianDynamics)
    return dataclasses.replace(dynamics, drift=drift, trend=dynamics.trend - rates)


JUMPS: dict[str, type[Jumps]] = {jumps.kind: jumps for jumps in (MertonJumps, KouJumps)}
