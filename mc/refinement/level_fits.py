"""What a level is made from, and its fits: one that all its replications share, or one for each.

The audit has a shared fit's noise, as a part of its bias. Without an audit each replication values its own fit, and
their spread holds that noise.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from fdbsde.formulas import Array
from fdbsde.problem import Problem
from fdbsde.runtime import counted, distribute

from ..engine.blas import one_thread
from ..engine.devices import Processor
from ..engine.paths import ForwardScheme
from ..engine.philox import BLOCK
from ..engine.simulation import Simulation
from ..engine.sobol import Draws
from ..fits.compiled import coefficients
from ..fits.family import Design, Family
from ..valuation.fitted import Fitted

# The fits that are averaged, unless `replications` is given.
_POOLED_FITS = 4


class FittedMethod(Protocol):
    """What levels and their refinement need of a method. `Replicated` has it, and says what each member means."""

    bias_per_gap: ClassVar[float]

    @property
    def replications(self) -> int | None: ...
    @property
    def antithetic(self) -> bool: ...
    @property
    def sequence(self) -> str: ...
    @property
    def scheduler(self) -> Any: ...
    @property
    def processor(self) -> Processor: ...
    @property
    def branch_pairs(self) -> int: ...
    @property
    def portable(self) -> FittedMethod: ...
    def drawn_blocks(self, blocks: int) -> int: ...

    def stream(self, seed: int, use: int, forward: ForwardScheme) -> Draws: ...
    def families(self, simulation: Simulation, seed: int) -> list[Family]: ...
    def fixed(self) -> tuple[str, ...]: ...
    def biases(self, simulation: Simulation) -> tuple[str, ...]: ...


class Request(NamedTuple):
    """What a level is made from, on any worker. `family` numbers the method's families.

    If each replication's fresh `blocks` are given, the sizes of the fit follow from those and not from the `level`.
    """

    method: FittedMethod
    problem: Problem
    seed: int
    family: int
    level: int
    blocks: int = 0

    @property
    def portable(self) -> Request:
        return self._replace(method=self.method.portable)

    def own_family(self) -> Family:
        return self.method.families(self.problem.equation.derived(Simulation), self.seed)[self.family]

    def design(self, family: Family) -> Design:
        return family.design(1, self.blocks * BLOCK) if self.blocks else family.design(self.level, None)


class OwnFits:
    """Each replication trains its own fit. Subclasses are `shared` by all, and made from so many fits (`count`)."""

    shared: ClassVar[bool] = False
    count = 1
    # What a worker needs in order not to train again.
    pooled: list[Array] | None = None

    def __init__(self, design: Design) -> None:
        self._design, self._lock = design, threading.Lock()
        self._first: Fitted | None = None

    def _made(self) -> Fitted:
        return self._design.fit(0)

    def first(self) -> Fitted:
        """The shared fit, or that of the first replication."""
        # A fit that overflows is found out when it is used.
        with self._lock, one_thread(), np.errstate(all="ignore"):
            self._first = self._first or self._made()
            return self._first

    def work(self, replications: int) -> float:
        return (self.count if self.shared else replications) * self._design.work


class SingleFit(OwnFits):
    """A costly fit, which is made once."""

    shared = True


class PooledFits(OwnFits):
    """The mean of several fits, each on paths of its own."""

    shared = True

    def __init__(self, design: Design, request: Request, label: str, pooled: list[Array] | None) -> None:
        super().__init__(design)
        self._request, self._label, self.pooled = request, label, pooled
        self.count = request.method.replications or _POOLED_FITS

    def _made(self) -> Fitted:
        assert self._design.assemble is not None
        if self.pooled is None:
            method, jobs = self._request.method, range(self.count)
            if method.scheduler:
                found = distribute(method.scheduler, functools.partial(_trainer, self._request.portable), jobs)
            else:
                found = method.processor.replicate(functools.partial(_trained, self._design), jobs)
            self.pooled = [np.mean(each, axis=0) for each in zip(*counted(found, self.count, self._label), strict=True)]
        return self._design.assemble(self.pooled)


@one_thread()
def _trained(design: Design, replication: int) -> list[Array]:
    return coefficients(design.fit(replication))


def _trainer(request: Request) -> Callable[[int], list[Array]]:
    return functools.partial(_trained, request.design(request.own_family()))


def level_fits(request: Request, design: Design, label: str, pooled: list[Array] | None = None) -> OwnFits:
    """Fits are pooled where an audit will measure the noise of their mean, and fresh paths correct for it."""
    if design.assemble is None:
        return SingleFit(design)
    return OwnFits(design) if request.blocks or not design.to_maturity else PooledFits(design, request, label, pooled)
