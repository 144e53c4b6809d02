"""What is solved: the statement of a problem, its parts, its files, and the checked equation that solvers read."""

from . import features
from .assembly import as_system
from .breaks import break_times, likely_points, surveyed_times
from .choosing import Decision, best_in_ranges, decide, outcome
from .component import Component, Reading
from .conditions import Ceiling, Condition, KnockOut, Move, Obstacle, Role, first_of
from .control import Controls
from .correlation import lower_root
from .domain import Domain
from .drivers import DefaultRisk
from .dynamics import GaussianDynamics, HestonDynamics
from .equation import Equation, deviations, z_from_delta
from .faults import fault
from .jumps import DoubleExponentialJumps, JumpLaw, NormalJumps
from .models import Brownian
from .modes import NO_MODE, Modes, entries_read, specialised
from .reachability import Rate, no_choice, possible_targets, tests_in
from .schedule import DATE_ROUNDING, Schedule
from .shifts import Bump, Difference, Shift
from .statement import Problem
from .switches import Switch, target_codes
from .system import Action, Regime, System, SystemComponent, Terminal, stopping
from .system_checks import gaining_cycle, negative_intensity

__all__ = [
    "DATE_ROUNDING",
    "NO_MODE",
    "Action",
    "Brownian",
    "Bump",
    "Ceiling",
    "Component",
    "Condition",
    "Controls",
    "Decision",
    "DefaultRisk",
    "Difference",
    "Domain",
    "DoubleExponentialJumps",
    "Equation",
    "GaussianDynamics",
    "HestonDynamics",
    "JumpLaw",
    "KnockOut",
    "Modes",
    "Move",
    "NormalJumps",
    "Obstacle",
    "Problem",
    "Rate",
    "Reading",
    "Regime",
    "Role",
    "Schedule",
    "Shift",
    "Switch",
    "System",
    "SystemComponent",
    "Terminal",
    "as_system",
    "best_in_ranges",
    "break_times",
    "decide",
    "deviations",
    "entries_read",
    "fault",
    "features",
    "first_of",
    "gaining_cycle",
    "likely_points",
    "lower_root",
    "negative_intensity",
    "no_choice",
    "outcome",
    "possible_targets",
    "specialised",
    "stopping",
    "surveyed_times",
    "target_codes",
    "tests_in",
    "z_from_delta",
]
