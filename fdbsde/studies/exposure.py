"""Risk through time: the law of a position's future values, and of its losses conditional on each scenario."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..formulas.tree import Array
from ..output.tables import csv_text
from ..problem.statement import Problem
from ..solving.dispatch import checked_request, choose
from ..solving.method import checked_count, checked_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTILES = (0.05, 0.5, 0.95)


@dataclass(frozen=True, kw_only=True, eq=False)
class Risk:
    """Arrays with a row for each of the `times` and a column for each scenario.

    They are those after a date's events, and are 0 after exercise or a knock-out.

    Attributes
    ----------
    states : ndarray, shape (times, scenarios, d)
    values : the learned value.
    value_at_risk, expected_shortfall : at `level`, of the seller's loss over the coming `period`: the value's rise plus
        what the contract pays meanwhile, or for a buyer the opposite. The expected shortfall is the initial margin.
    functional : the conditional expectation of the integral to maturity of the formula given as `functional`, or None.
    losses : ndarray, shape (times, samples)
        The law of the loss in the first scenario.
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

    @property
    def expected_exposure(self) -> Array:
        """The mean positive part of the value, by time."""
        return np.maximum(self.values, 0).mean(axis=1)

    @property
    def initial_margin(self) -> Array:
        """The mean expected shortfall, by time."""
        return self.expected_shortfall.mean(axis=1)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The profiles as CSV text, which is also saved if a path is given. An error is that of sampling, at 95%."""
        profiles = {
            "value": self.values,
            "exposure": np.maximum(self.values, 0),
            "value_at_risk": self.value_at_risk,
            "initial_margin": self.expected_shortfall,
            **({} if self.functional is None else {"functional": self.functional}),
        }
        columns = {"t": self.times}
        for name, samples in profiles.items():
            columns[name] = samples.mean(axis=1)
            columns[f"{name}_sampling_error"] = 1.96 * samples.std(axis=1, ddof=1) / np.sqrt(samples.shape[1])
            if name in ("exposure", "initial_margin"):
                columns |= {f"{name}_q{100 * share:02.0f}": np.quantile(samples, share, axis=1) for share in _QUANTILES}
        return csv_text([list(columns), *np.transpose(list(columns.values())).tolist()], path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the exposure and the initial margin through time, and the margin's distribution."""
        from ..output.plotting import RiskProfiles, plot_risk

        name = f"initial margin ({100 * self.level:g}% over {self.period:.3g})"
        exposure = np.maximum(self.values, 0)
        profiles = RiskProfiles(self.times, exposure, self.expected_shortfall, self.value_at_risk, name)
        return plot_risk(self.problem.title, profiles, path)


def risk(
    problem: Problem,
    *,
    level: float = 0.99,
    period: float | None = None,
    dates: int = 16,
    functional: Any = None,
    seed: int | None = None,
    **options: Any,
) -> Risk:
    """Exposure, value at risk and initial margin through time, on scenarios of the problem's model.

    Parameters
    ----------
    level : float, default 0.99
    period : float, optional
        The time over which a loss builds up. By default 0.04, some ten trading days, or a tenth of a short maturity.
    dates : int, default 16
        Equally spaced from 0, before maturity.
    functional : formula of t, x, y and z, optional
        A cost that depends on the learned value, such as "0.02*max(y, 0)" for a credit charge.
    seed, **options
        As for `solve` with the method `nested`. Its `paths` are the scenarios.
    """
    seed = checked_request(problem, None, seed)[1]
    if (maturity := problem.equation.maturity) == 0:
        raise InputError("maturity = 0 leaves no time for risk; give a later one")
    level = checked_number("level", level, 0.5, 0.9999)
    period = min(0.04, maturity / 10) if period is None else checked_number("period", period, maturity * 1e-6, 1e6)
    method: Any = choose(problem, "nested", options)[0]
    return method.risk(problem, level, period, checked_count("dates", dates, 1, 500), functional, seed)
