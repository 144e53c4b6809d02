"""The names of `fdbsde` that need numpy. The package imports them on first use."""

from .problem.barrier import Barrier
from .problem.cancel import Cancel
from .problem.control import Control
from .problem.curves import Curve
from .problem.drivers import Coherent, DefaultRisk, Discount, Funding, Linear, Margin
from .problem.dual_sets import DualSet
from .problem.events import Event
from .problem.exercise import Exercise
from .problem.files import load
from .problem.further import FurtherEquation
from .problem.jumps import KouJumps, MertonJumps
from .problem.models import SDE, BlackScholes, Brownian, Heston, HullWhite
from .problem.modes import Mode
from .problem.portfolio import Collateral, Credit, Exposure, FundingSpreads, InitialMargin, Portfolio, Trade
from .problem.portfolio_files import load_portfolio
from .problem.statement import Problem
from .problem.swap import Swap
from .solving.dispatch import solve
from .solving.loading import load_solution
from .solving.solution import Solution
from .studies.comparing import Comparison, compare
from .studies.exposure import Risk, risk
from .studies.implying import Implied, implied
from .studies.netting.result import Xva
from .studies.netting.study import xva
from .studies.staging import two_stage
from .studies.sweeping import Sweep, sweep
from .studies.tables import Table, solve_many

__all__ = [
    "SDE",
    "Barrier",
    "BlackScholes",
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
    "Funding",
    "FundingSpreads",
    "FurtherEquation",
    "Heston",
    "HullWhite",
    "Implied",
    "InitialMargin",
    "KouJumps",
    "Linear",
    "Margin",
    "MertonJumps",
    "Mode",
    "Portfolio",
    "Problem",
    "Risk",
    "Solution",
    "Swap",
    "Sweep",
    "Table",
    "Trade",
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
