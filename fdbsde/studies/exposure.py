"""Risk through time: the law of a position's future values, and of its losses conditional on each scenario."""

from __future__ import annotations

import numbers
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, UnsupportedError, require_choice, shown
from ..formulas.tree import Array
from ..output.tables import csv_text
from ..output.text import printable, side_by_side, with_errors
from ..problem.equation import Equation
from ..problem.schedule import read_dates
from ..problem.statement import Problem
from ..solving.dispatch import checked_request, choose
from ..solving.method import checked_count, checked_number, chosen_seed
from ..solving.solution import plain
from .netting.netting_set import MarginRule
from .netting.single import Revaluing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTILES = (0.05, 0.5, 0.95)
_MOST_DATES = 500
# The shortest period, and the least time from a date to the next or to the maturity, as a share of the maturity.
_SHORTEST = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class Risk:
    """The result of `risk`: arrays with a row for each of the `times` and a column for each scenario.

    Values are taken just after a date's events, and are 0 after exercise or a knock-out.

    Attributes
    ----------
    states : ndarray, shape (times, scenarios, d)
    values : the position's value, as the method has found it.
    value_at_risk, expected_shortfall : at `level`, of the seller's loss over the coming `period`: the value's rise plus
        what the contract pays meanwhile, or for a buyer the opposite. The expected shortfall is the initial margin.
    functional : the conditional expectation of the integral to maturity of the formula given as `functional`, or None.
    losses : ndarray, shape (times, samples)
        The law of the loss in the first scenario.
    bias : mapping of str to ndarray, shape (times,)
        For "value", "exposure", "value_at_risk", "initial_margin" and any "functional": how far its mean over the
        scenarios can be from that of exact revaluation, at about 95%. Add the `sampling_error` for the whole error.
        It is NaN where it was not estimated, or is withheld.
    notes : why a bias is NaN, unless `estimate_error` was false.
    settings : `risk(problem, **settings)` repeats the run.
    """

    problem: Problem
    level: float
    period: float
    times: Array
    states: Array
    values: Array
    value_at_risk: Array
    expected_shortfall: Array
    functional: Array | None
    losses: Array
    settings: Mapping[str, Any]
    bias: Mapping[str, Array] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        unknown = {name: np.full(len(self.times), np.nan) for name in self._profiles}
        object.__setattr__(self, "bias", {**unknown, **self.bias})

    @property
    def expected_exposure(self) -> Array:
        """The mean positive part of the value, by time."""
        return np.maximum(self.values, 0).mean(axis=1)

    @property
    def initial_margin(self) -> Array:
        """The mean expected shortfall, by time."""
        return self.expected_shortfall.mean(axis=1)

    @property
    def _profiles(self) -> dict[str, Array]:
        """The samples (times, scenarios) of each quantity that is reported, by its name."""
        return {
            "value": self.values,
            "exposure": np.maximum(self.values, 0),
            "value_at_risk": self.value_at_risk,
            "initial_margin": self.expected_shortfall,
            **({} if self.functional is None else {"functional": self.functional}),
        }

    @property
    def sampling_error(self) -> dict[str, Array]:
        """The 95% sampling error of each mean over the scenarios, by time. It has the keys of `bias`."""
        root = np.sqrt(self.values.shape[1])
        return {name: 1.96 * samples.std(axis=1, ddof=1) / root for name, samples in self._profiles.items()}

    def _columns(self) -> dict[str, Array]:
        columns, errors = {"t": self.times}, self.sampling_error
        for name, samples in self._profiles.items():
            columns[name] = samples.mean(axis=1)
            columns[f"{name}_sampling_error"] = errors[name]
            if name in ("exposure", "initial_margin"):
                columns |= {f"{name}_q{100 * share:02.0f}": np.quantile(samples, share, axis=1) for share in _QUANTILES}
        # These come last, so that the other columns keep their places.
        return columns | {f"{name}_bias": bias for name, bias in self.bias.items()}

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The profiles as CSV text, with their sampling errors and biases. It is also saved if a path is given."""
        columns = self._columns()
        return csv_text([list(columns), *np.transpose(list(columns.values())).tolist()], path)

    def to_dict(self) -> dict[str, Any]:
        """The columns of `to_csv`, the settings and the notes as plain JSON types, with None for NaN."""
        return plain({**self._columns(), "settings": self.settings, "notes": self.notes})

    def __str__(self) -> str:
        columns, errors = [["t", *(f"{t:.4g}" for t in self.times)]], self.sampling_error
        for name, samples in self._profiles.items():
            means, biases = samples.mean(axis=1), self.bias[name]
            whole = errors[name] + np.nan_to_num(biases)
            columns.append([name, *map(with_errors, means, whole)])
            columns.append(["bias", *("unknown" if np.isnan(bias) else f"{bias:.1e}" for bias in biases)])
        lines = [printable(self.problem.title)] if self.problem.title else []
        lines += side_by_side(columns)
        return "\n".join([*lines, "each error is that of sampling plus the bias beside it", *self.notes])

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the exposure and the initial margin through time with their errors, and the margin's distribution."""
        from ..output.plotting import RiskProfiles, plot_risk

        name = f"initial margin ({100 * self.level:g}% over {self.period:.3g})"
        exposure = np.maximum(self.values, 0)
        errors = self.sampling_error, self.bias
        profiles = RiskProfiles(self.times, exposure, self.expected_shortfall, self.value_at_risk, name, *errors)
        return plot_risk(self.problem.title, profiles, path)


def _listed_times(equation: Equation, dates: list[Any]) -> Array:
    """The increasing times of a list of times or calendar dates. One that is listed twice counts once."""
    if not 1 <= len(dates) <= _MOST_DATES:
        raise InputError(f"dates lists {len(dates)} dates; give from 1 to {_MOST_DATES}")
    # A scope records the dates that it reads, and these are not the contract's.
    times, maturity = np.array(read_dates(equation.scope.rebound({}), "dates", dates)), equation.maturity
    if maturity - times[-1] < _SHORTEST * maturity:
        raise InputError(f"dates = {shown(dates)} must end before the maturity, {maturity:g}, when no risk is left")
    for earlier in times[:-1][np.diff(times) < _SHORTEST * maturity][:1]:
        raise InputError(f"dates has two times within {_SHORTEST * maturity:g} of each other at {earlier:g}; drop one")
    return times


def _read_times(equation: Equation, dates: Any) -> tuple[Array, int | list[float]]:
    """The increasing times that `dates` asks for, and the plain count or list that asks for them again."""
    dates = dates.tolist() if isinstance(dates, np.ndarray) and not dates.ndim else dates
    if isinstance(dates, Collection) and not isinstance(dates, str | bytes | Mapping):
        times = _listed_times(equation, list(dates))
        return times, times.tolist()
    if not isinstance(dates, numbers.Real) or dates % 1:
        raise InputError(f"dates = {shown(dates)} must be a whole number of dates, or a list such as [0.5] for one")
    count = checked_count("dates", dates, 1, _MOST_DATES)
    return equation.maturity * np.arange(count) / count, count


def risk(
    problem: Problem,
    *,
    level: float = 0.99,
    period: float | None = None,
    dates: int | Collection[Any] = 16,
    functional: Any = None,
    seed: int | None = None,
    method: str = "nested",
    **options: Any,
) -> Risk:
    """Exposure, value at risk and initial margin through time, on scenarios of the problem's model.

    Parameters
    ----------
    level : float, default 0.99
    period : float, optional
        The time over which a loss builds up. By default 0.04, some ten trading days, or a tenth of a short maturity.
    dates : int or list, default 16
        A count of dates, equally spaced from 0. Or times from 0 to before the maturity, in any order, which may be
        calendar dates if the problem has `today`.
    functional : formula of t, x, y and z, optional
        A cost that depends on the learned value, such as "0.02*max(y, 0)" for a credit charge.
    method : "nested" or "auto"
        "auto" solves the problem once and revalues it in each scenario, as `xva` does, which is faster and sharper. For
        a `functional`, a problem or an option that this does not take, it turns to "nested" with a note.
    seed, **options
        As for `solve` with the method `nested`. Its `paths` are the scenarios.
        `estimate_error=False` skips the bias.
    """
    seed = checked_request(problem, None, seed)[1]
    if (maturity := problem.equation.maturity) == 0:
        raise InputError("maturity = 0 leaves no time for risk; give a later one")
    level = checked_number("level", level, 0.5, 0.9999)
    period = min(0.04, maturity / 10) if period is None else checked_number("period", period, maturity * _SHORTEST, 1e6)
    times, plain_dates = _read_times(problem.equation, dates)
    require_choice("method", method, ["nested", "auto"])
    notes: tuple[str, ...] = ()
    if method == "auto":
        try:
            found = _by_revaluation(problem, level, period, times, functional, chosen_seed(seed), options)
            return replace(found, settings={**found.settings, "dates": plain_dates})
        except UnsupportedError as refusal:
            notes = (f"auto chose nested, since revaluation cannot serve: {refusal}",)
    nested: Any = choose(problem, "nested", options)[0]
    found = nested.risk(problem, level, period, times, functional, seed)
    return replace(found, settings={**found.settings, "dates": plain_dates}, notes=(*notes, *found.notes))


def _by_revaluation(
    problem: Problem, level: float, period: float, times: Array, functional: Any, seed: int, options: dict[str, Any]
) -> Risk:
    if functional is not None:
        raise UnsupportedError("it gives no functional")
    for name in options.keys() - vars(Revaluing()).keys():
        raise UnsupportedError(f"it has no option {name}")
    rule = MarginRule(level, min(period, problem.equation.maturity), is_shortfall=True)
    found = Revaluing(**options).revalued(problem, rule, times, seed)._asdict()
    settings = {"level": level, "period": period, "functional": None, "seed": seed, "method": "auto", **options}
    return Risk(problem=problem, level=level, period=period, times=times, functional=None, settings=settings, **found)
