"""Nonlinear and reflected backward SDEs: state the equation once, and get an answer with an error you can trust."""

import importlib as _importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError, SolverError, ToleranceError, UnsupportedError
from .runtime import sources as _sources  # noqa: F401  The digest must be taken now, not when a solver is first imported.
from .version import __version__  # noqa: F401

if TYPE_CHECKING:
    from .public import *  # noqa: F403

# ruff: noqa: F405
__all__ = [
    "SDE",
    "Barrier",
    "BlackScholes",
    "Bounds",
    "Brownian",
    "Cancel",
    "Coherent",
    "Collateral",
    "Comparison",
    "Control",
    "Credit",
    "Curve",
    "DefaultRisk",
    "Discount",
    "DualSet",
    "Event",
    "Exercise",
    "Exposure",
    "FiniteDifferences",
    "Funding",
    "FundingSpreads",
    "FurtherEquation",
    "Heston",
    "HullWhite",
    "Implied",
    "InitialMargin",
    "InputError",
    "KouJumps",
    "Lattice",
    "Linear",
    "Linearised",
    "Margin",
    "MertonJumps",
    "Mode",
    "Nested",
    "Portfolio",
    "Problem",
    "Regression",
    "Risk",
    "Solution",
    "SolverError",
    "Stratified",
    "Swap",
    "Sweep",
    "Table",
    "ToleranceError",
    "Trade",
    "UnsupportedError",
    "Xva",
    "compare",
    "implied",
    "load",
    "load_portfolio",
    "load_solution",
    "risk",
    "solve",
    "solve_many",
    "sweep",
    "two_stage",
    "xva",
]


def __getattr__(name: str) -> Any:
    # Nothing here imports numpy, so that the command is already running if that fails, and can say why.
    if name in __all__:
        public = _importlib.import_module(".public", __name__)
        if name in public.__all__:
            globals()[name] = getattr(public, name)
            return globals()[name]
        # Each method class is imported by itself, because importing numba is slow.
        from .solving.method import METHODS, method_class

        for method, (_, class_name) in METHODS.items():
            if name == class_name:
                return method_class(method)
    raise AttributeError(f"module 'fdbsde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
