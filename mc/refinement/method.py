"""What the fitted methods share: their options, and the way from levels to a solution."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fdbsde.errors import InputError, require_choice
from fdbsde.problem import features
from fdbsde.problem.statement import Problem
from fdbsde.solving.solution import Solution
from fdbsde.solving.support import Declaration, fully

from ..engine.blas import one_thread
from ..engine.devices import Sampled
from ..engine.paths import ForwardScheme
from ..engine.philox import BLOCK, Stream, fresh_seed
from ..engine.sampling import blocks_for
from ..engine.simulation import Simulation
from ..engine.sobol import sobol_stream
from ..engine.taming import require_no_divergence
from ..engine.unseen import unseen_error
from ..fits.design import Family
from ..fits.surface import FittedSurface
from .levels import Level, Request, half_width
from .planning import LEAST_REPLICATIONS
from .selection import refine

SOURCES = ("time", "sampling", "basis")
_DEFAULT_PATHS = 2**17
_MEND = (
    'the driver or the drift may be too steep: raise the budget, give more steps, or use basis = "auto" in regression'
)
_TOO_POOR = "the fit is too poor for its audit to bound its bias"


@dataclass(frozen=True, kw_only=True)
class Replicated(Sampled):
    """The options and the error control of a method that fits functions."""

    supports: ClassVar[Declaration] = {
        **fully(features.GAUSSIAN_MODEL, features.GENERAL_MODEL, features.TIMED_MODEL),
        **fully(features.BERMUDAN_EXERCISE, features.AMERICAN_EXERCISE, features.EXOGENOUS_MARGIN),
    }
    # A bias that shrinks r times from level to level is 1 / (r - 1) times the distance between them.
    bias_per_gap: ClassVar[float] = 1.0
    paths: int | None = None
    replications: int | None = None
    antithetic: bool = False
    sequence: str = "philox"
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._count("paths", 2 * BLOCK, 5 * 10**11)
        self._count("replications", 1, 10**6)
        self._flag("antithetic")
        self._number("budget", 1, 1e18)
        require_choice("sequence", self.sequence, ["philox", "sobol"])
        if self.sequence == "sobol" and self.device == "cuda":
            raise InputError('sequence = "sobol" is not made on a GPU; drop it, or use device = "cpu"')

    def stream(self, seed: int, use: int, blocks: int, forward: ForwardScheme) -> Stream:
        stream = Stream(seed, use, self.antithetic)
        return sobol_stream(stream, blocks, forward.times, len(forward.start)) if self.sequence == "sobol" else stream

    def families(self, simulation: Simulation, seed: int) -> list[Family]:
        """The kinds of fit to try, the cheapest first."""
        raise NotImplementedError

    def fixed(self) -> tuple[str, ...]:
        """The sources of bias that the options keep from being refined."""
        return ("time",) if self.steps is not None else ()

    def biases(self, simulation: Simulation) -> tuple[str, ...]:
        unbiased_fit = simulation.linear and simulation.equation.payoff is None
        return (*["time"] * (not simulation.exact_in_time), *["basis"] * (not unbiased_fit))

    def run(self, problem: Problem, tol: float | None, seed: int | None) -> Solution:
        seed = fresh_seed() if seed is None else seed
        if problem.equation.maturity == 0:
            return super().run(problem, tol, seed)
        request = Request(self, problem, seed, family=0, level=0)
        with one_thread():
            if self.paths is not None or not self.estimate_error:
                return self._as_given(request._replace(fixed=True))
            return self._refined(request, tol)

    def _as_given(self, request: Request) -> Solution:
        simulation = request.problem.equation.derived(Simulation)
        # Without a driver the fit only steers the exercise, so its noise is of second order and one fit will do.
        single = (simulation.linear and self.sequence == "philox") or not self.estimate_error
        count = self.replications or (1 if single else LEAST_REPLICATIONS)
        level = Level(request, max(blocks_for((self.paths or _DEFAULT_PATHS) / count), 2))
        level.extend(count)
        if not self.estimate_error:
            return self._solution(level, math.nan, SOURCES, {})
        error = level.noise + unseen_error(simulation.equation, level.blocks * BLOCK * count)
        return self._solution(level, error, self.biases(simulation), {})

    def _refined(self, request: Request, tol: float | None) -> Solution:
        found, diagnostics = refine(request, tol)
        level, notes = found.fine, []
        require_no_divergence(level.simulation.equation, level.value, found.error, _MEND)
        unbounded = {*self.fixed(), *["basis"] * (not level.audit.trusted)}
        omits = tuple(source for source in self.biases(level.simulation) if source in unbounded)
        if len(self.families(level.simulation, request.seed)) > 1:
            others = [name for name in diagnostics["fits_tried"] if name != level.family.name]
            notes.append(f"the audit chose the {level.family.name} fit{' over ' * bool(others)}{' and '.join(others)}")
        if level.steered and self.device != "cpu":
            notes.append("the driver's drift is strong, so the fresh paths followed it on the CPU")
        if not level.audit.trusted:
            notes.append(_TOO_POOR)
            diagnostics["shortfall"] = f"{_TOO_POOR}, and {diagnostics['shortfall']}"
        # A tolerance must not pass on an error that does not hold.
        error = found.error if level.audit.trusted else max(found.error, 2 * found.target)
        return self._solution(level, error, omits, diagnostics, tuple(notes))

    def _solution(
        self,
        level: Level,
        error: float,
        omits: tuple[str, ...],
        diagnostics: dict[str, Any],
        notes: tuple[str, ...] = (),
    ) -> Solution:
        simulation, request = level.simulation, level.request
        value, z, delta = simulation.at_least_payoff(level.value + level.audit.dual_gap / 2, level.z)
        driven = np.array([replica.driven for replica in level.replicas]) + level.audit.correction
        sizes = {
            **level.design.sizes,
            "paths": level.blocks * BLOCK * len(driven),
            "replications": level.fits if level.shared else len(driven),
        }
        part = {
            "driver_part": float(driven.mean()),
            "driver_part_error": half_width(driven) if len(driven) > 1 else math.nan,
        }
        return Solution(
            problem=request.problem,
            value=value,
            error=error,
            covers=tuple(source for source in SOURCES if source not in omits),
            omits=omits,
            z=z,
            delta=delta,
            method=self.name,
            settings=self.options() | {"seed": request.seed},
            notes=notes,
            diagnostics={"fit": level.family.name} | sizes | part | diagnostics,
            surface=FittedSurface(simulation, level.design.times, level.first_fit),
        )
