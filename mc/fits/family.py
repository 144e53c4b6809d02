"""A family of fits: what it can do, what its levels cost, and how it makes them.

A family is one kind of approximation to u and Z, such as splines. Its levels 0, 1, ... have ever finer grids and bases.
A replication is an independent repeat of a level. Fresh paths value a fit, and are independent of its training paths.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

from fdbsde.formulas import Array
from fdbsde.problem import Equation

from ..engine.devices import Processor
from ..engine.events import has_contract
from ..engine.first_level import first_level_steps
from ..engine.paths import ForwardScheme
from ..engine.simulation import Simulation
from ..engine.sobol import Draws
from ..valuation.fitted import Fitted, Regressor
from ..valuation.samplers import Sampler

# Empirical: the fewest steps of a `NumpyFamily`.
_FIRST_STEPS = 16


class Design(NamedTuple):
    """The sizes of a level. `fit(replication)` trains a fit at the cost `work`. Fresh paths end at `times[last]`.

    Work is counted in coordinates of path steps, of roughly 10 ns. A step of a drifted path costs `step_work`.
    Kernels can evaluate a fit that has `assemble`, which makes one from its `coefficients`; any other is the same for
    all replications.
    """

    sizes: dict[str, Any]
    work: float
    times: Array
    last: int
    fit: Callable[[int], Fitted]
    step_work: float
    assemble: Callable[[list[Array]], Fitted] | None = None

    @property
    def to_maturity(self) -> bool:
        """Whether fresh paths run to maturity, and so take a step of Newton's method from the fit."""
        return self.last == len(self.times) - 1


class Family:
    """A kind of fit, for one simulation and seed. `times` is one grid for all levels, in place of their own.

    Attributes
    ----------
    name : its name as the option `basis`, and in diagnostics.
    takes_options : the options among scheme, degree and cells that it has.
    sized_by : the option that keeps its basis from growing, if that is given.
    in_kernels : whether kernels train and evaluate it, and so whether it runs on a GPU.
    takes_contracts, takes_jumps : whether it takes events and a barrier; and whether it takes jumps of the price.
    sampler : how its fresh paths are valued, unless the level chooses.
    is_quadrature : whether it is made by quadrature. Its bias and its fresh paths' noise then fall with its steps.
    gains_by_sobol : whether Sobol points lessen the noise of its fresh paths.
    least_levels : how many levels an error needs, where levels are compared.
    budget_factor : its budget as a multiple of the default, where neither a tolerance nor a budget is given.
    always_improves : whether a further level gains even if the last has not.
    """

    name: ClassVar[str]
    takes_options: ClassVar[tuple[str, ...]] = ()
    sized_by: ClassVar[str] = ""
    in_kernels: ClassVar[bool] = False
    takes_contracts: ClassVar[bool] = True
    takes_jumps: ClassVar[bool] = True
    sampler: ClassVar[Sampler | None] = None
    is_quadrature: ClassVar[bool] = False
    gains_by_sobol: ClassVar[bool] = True
    least_levels: ClassVar[int] = 2
    budget_factor: ClassVar[float] = 1.0
    always_improves: ClassVar[bool] = False

    def __init__(self, options: Any, simulation: Simulation, seed: int, times: Array | None = None) -> None:
        self.options, self.simulation, self.seed, self.given_times = options, simulation, seed, times

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        """Whether basis = "auto" should try it."""
        return True

    @classmethod
    def is_exact_for(cls, equation: Equation) -> bool:
        """Whether it has the solution's form, so that no cheaper family need be tried first."""
        return False

    @classmethod
    def takes(cls, equation: Equation) -> bool:
        """Whether it takes the events, the barrier and the jumps of an equation."""
        return (cls.takes_contracts or not has_contract(equation)) and (cls.takes_jumps or not equation.jumps)

    def design(self, level: int, paths: int | None) -> Design:
        """`paths` is each replication's share of the fresh paths, if that is given."""
        raise NotImplementedError

    def restored(self, arrays: Mapping[str, Array]) -> Regressor:
        """The regressor that gave these `Regressor.arrays`. Raises ValueError if they do not suit the problem."""
        raise NotImplementedError


class RegressionOptions(Protocol):
    """The options of `regression` that its families read."""

    @property
    def steps(self) -> int | None: ...
    @property
    def training(self) -> int | None: ...
    @property
    def cells(self) -> int | None: ...
    @property
    def degree(self) -> int | None: ...
    @property
    def scheme(self) -> str: ...
    @property
    def basis(self) -> Any: ...
    @property
    def processor(self) -> Processor: ...
    def drawn_blocks(self, blocks: int) -> int: ...
    def stream(self, seed: int, use: int, forward: ForwardScheme) -> Draws: ...
    def biases(self, simulation: Simulation) -> tuple[str, ...]: ...


class NumpyFamily(Family):
    """A family that NumPy evaluates. A level has one fit, which takes any time and serves all its replications."""

    options: RegressionOptions

    def times(self, level: int, steps: int | None) -> Array:
        """The grid of a level. Where steps have no bias they stay few, and only serve the hedge."""
        simulation = self.simulation
        if steps:
            return simulation.times(steps, graded=True)
        each = math.ceil(max(_FIRST_STEPS, first_level_steps(simulation)) / simulation.periods)
        usual = simulation.periods * max(each, 1 if simulation.exact_in_time else 2)
        steps = usual if simulation.exact_in_time else usual << level
        return simulation.times(steps, graded=True, least=1 << level, from_start=True)

    def level_times(self, level: int) -> Array:
        return self.times(level, self.options.steps) if self.given_times is None else self.given_times

    @property
    def model_work(self) -> float:
        """The work of one step of one path, without the fit. Like all costs here, it is empirical."""
        d = self.simulation.d
        return 3 * d + 20 + (0 if self.simulation.gaussian else 3 * d if self.simulation.diagonal else d**2)
