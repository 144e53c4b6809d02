"""What is solved: the statement of a problem, its parts, its files, and the checked equation that solvers read."""

from . import features
from .breaks import break_times, likely_points, surveyed_times
from .component import Component, Reading
from .conditions import Condition, KnockOut, Move, Obstacle, Role, first_of
from .control import Controls
from .correlation import lower_root
from .domain import Domain
from .drivers import DefaultRisk
from .dynamics import GaussianDynamics, HestonDynamics
from .equation import Equation, deviations, z_from_delta
from .faults import fault
from .jumps import DoubleExponentialJumps, JumpLaw, NormalJumps
from .schedule import DATE_ROUNDING, Schedule
from .shifts import Bump, Difference, Shift
from .statement import Problem

__all__ = [
    "DATE_ROUNDING",
    "Bump",
    "Component",
    "Condition",
    "Controls",
    "DefaultRisk",
    "Difference",
    "Domain",
    "DoubleExponentialJumps",
    "Equation",
    "GaussianDynamics",
    "HestonDynamics",
    "JumpLaw",
    "KnockOut",
    "Move",
    "NormalJumps",
    "Obstacle",
    "Problem",
    "Reading",
    "Role",
    "Schedule",
    "Shift",
    "break_times",
    "deviations",
    "fault",
    "features",
    "first_of",
    "likely_points",
    "lower_root",
    "surveyed_times",
    "z_from_delta",
]
