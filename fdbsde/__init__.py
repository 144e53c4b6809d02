"""Nonlinear and reflected backward SDEs: state the equation once, and get an answer with an error you can trust."""

from typing import Any

from .errors import InputError, SolverError, ToleranceError, UnsupportedError
from .problem.barrier import Barrier
from .problem.cancel import Cancel
from .problem.control import Control
from .problem.curves import Curve
from .problem.drivers import Coherent, DefaultRisk, Discount, Funding, Linear, Margin
from .problem.dual_sets import DualSet
from .problem.events import Event
from .problem.exercise import Exercise
from .problem.files import load
from .problem.jumps import KouJumps, MertonJumps
from .problem.models import SDE, BlackScholes, Brownian, Heston
from .problem.statement import Problem
from .runtime import sources as _sources  # noqa: F401  The digest must be taken now, not when a solver is first imported.
from .solving import method as _methods
from .solving.dispatch import solve
from .solving.solution import Solution
from .studies.comparing import Comparison, compare
from .studies.exposure import Risk, risk
from .studies.staging import two_stage
from .studies.sweeping import Sweep, sweep
from .version import __version__  # noqa: F401

__all__ = [
    "SDE",
    "Barrier",
    "BlackScholes",
    "Bounds",
    "Brownian",
    "Cancel",
    "Coherent",
    "Comparison",
    "Control",
    "Curve",
    "DefaultRisk",
    "Discount",
    "DualSet",
    "Event",
    "Exercise",
    "FiniteDifferences",
    "Funding",
    "Heston",
    "InputError",
    "KouJumps",
    "Lattice",
    "Linear",
    "Linearised",
    "Margin",
    "MertonJumps",
    "Nested",
    "Problem",
    "Regression",
    "Risk",
    "Solution",
    "SolverError",
    "Stratified",
    "Sweep",
    "ToleranceError",
    "UnsupportedError",
    "compare",
    "load",
    "risk",
    "solve",
    "sweep",
    "two_stage",
]


def __getattr__(name: str) -> Any:
    # Method classes are imported on first use, because importing numba is slow.
    for method, (_, class_name) in _methods.METHODS.items():
        if name == class_name:
            return _methods.method_class(method)
    raise AttributeError(f"module 'fdbsde' has no attribute {name!r}")
