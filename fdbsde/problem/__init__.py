"""What is solved: the statement of a problem, its parts, its files, and the checked equation that solvers read."""

from . import features
from .breaks import break_times, surveyed_times
from .correlation import lower_root
from .domain import Domain
from .drivers import DefaultRisk
from .dynamics import GaussianDynamics
from .equation import Equation, without_margin
from .faults import fault
from .schedule import DATE_ROUNDING, Condition, Obstacle
from .statement import Problem

__all__ = [
    "DATE_ROUNDING",
    "Condition",
    "DefaultRisk",
    "Domain",
    "Equation",
    "GaussianDynamics",
    "Obstacle",
    "Problem",
    "break_times",
    "fault",
    "features",
    "lower_root",
    "surveyed_times",
    "without_margin",
]
