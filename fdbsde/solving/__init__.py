"""What all methods share: what each supports, refinement to a tolerance, and the one kind of answer."""

from .dispatch import alternatives, for_steep_problems, solve
from .estimate import Estimate
from .extrapolation import LEVELS_NEEDED, Limit
from .given_sizes import run_given_sizes
from .goal import Defaults, Goal
from .method import Method, checked_number, chosen_seed, method_class
from .refinement import Convergence, Hierarchy, Level, TooCoarse, judge, one_level_further, refine
from .rows import RowPoints, RowResults
from .sensitivities import Derivative
from .sequences import LEVELS_READ
from .solution import Solution
from .solved_levels import BumpSlopes, SolvedLevels
from .status import Status
from .support import Declaration, Support, fully
from .surface import Nodes, Point, Surface, with_payoffs
from .systems import SystemSurface, SystemValues, in_mode

__all__ = [
    "LEVELS_NEEDED",
    "LEVELS_READ",
    "BumpSlopes",
    "Convergence",
    "Declaration",
    "Defaults",
    "Derivative",
    "Estimate",
    "Goal",
    "Hierarchy",
    "Level",
    "Limit",
    "Method",
    "Nodes",
    "Point",
    "RowPoints",
    "RowResults",
    "Solution",
    "SolvedLevels",
    "Status",
    "Support",
    "Surface",
    "SystemSurface",
    "SystemValues",
    "TooCoarse",
    "alternatives",
    "checked_number",
    "chosen_seed",
    "for_steep_problems",
    "fully",
    "in_mode",
    "judge",
    "method_class",
    "one_level_further",
    "refine",
    "run_given_sizes",
    "solve",
    "with_payoffs",
]
