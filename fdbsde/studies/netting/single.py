"""One problem as a netting set of one trade, which `risk` can then revalue in each scenario."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from ...errors import InputError, UnsupportedError
from ...formulas.tree import Array
from ...problem.frozen import Frozen
from ...problem.further import FurtherEquation
from ...problem.misreadings import without_input_warnings
from ...problem.portfolio import Exposure, Portfolio, Trade
from ...problem.statement import Problem
from ...runtime.cluster import check_scheduler
from ...runtime.memory import shortage
from ...runtime.packages import own_module
from ...solving.method import checked_count
from .netting_set import MarginRule, NettingSet, netting_set
from .request import ACCURACY, MOST_PATHS, NettingRequest, Revalued

_SCENARIOS, _MOST_INNER = 256, 2**20
_SHARED_KEYS = ("model", "jumps", "parameters", "curves", "today", "day_count")
_OWN_KEYS = ("terminal", "driver", "maturity", "side", "exercise", "cancel", "barrier", "events")


@dataclass(frozen=True, kw_only=True)
class Revaluing(Frozen):
    """The options of `risk` by revaluation: the number of outer `paths`, and of `inner` scenarios on each."""

    paths: int | None = None
    inner: int | None = None
    scheduler: Any = None
    estimate_error: bool = True

    def revalued(self, problem: Problem, rule: MarginRule, times: Array, seed: int) -> Revalued:
        """Raises UnsupportedError for a problem that no netting set can hold."""
        check_scheduler(self.scheduler)
        if not isinstance(self.estimate_error, bool):
            raise InputError(f"estimate_error = {self.estimate_error!r} must be true or false")
        paths = _SCENARIOS if self.paths is None else checked_count("paths", self.paths, 2, MOST_PATHS)
        inner = None if self.inner is None else checked_count("inner", self.inner, 1, _MOST_INNER)
        if lacking := shortage(16.0 * paths * len(times) * (problem.dimension + 20)):
            raise InputError(f"keeping {paths} scenarios {lacking}; use fewer paths")
        request, sign = NettingRequest(ACCURACY, seed, paths, self.scheduler), -1.0 if problem.side == "buyer" else 1.0
        found: Revalued = own_module("mc.netting").scenarios_of(
            _as_netting_set(problem, rule, times), request, sign, inner
        )
        return found if self.estimate_error else found._replace(bias={})


def _as_trade(equation: FurtherEquation, maturity: float) -> Trade:
    keys = dict(vars(equation))
    if equation.maturity is None and not equation.swap:
        keys["maturity"] = maturity
    return Trade(**keys)


def _as_netting_set(problem: Problem, rule: MarginRule, times: Array) -> NettingSet:
    moves = any(event.state is not None or event.switches for event in problem.events)
    if moves or problem.modes or problem.control or type(problem) is not Problem:
        raise UnsupportedError(
            "a trade has no control, modes, choices, events that move the state, or terms of its own"
        )
    try:
        with without_input_warnings():
            portfolio = Portfolio(
                rate=0.0,
                trades={"main": Trade(**{key: getattr(problem, key) for key in _OWN_KEYS})},
                equations={
                    name: _as_trade(each, problem.equation.maturity) for name, each in problem.equations.items()
                },
                exposure=Exposure(dates=times),
                **{key: getattr(problem, key) for key in _SHARED_KEYS},
            )
            netting = netting_set(portfolio)
    except InputError as error:  # The problem itself is sound.
        raise UnsupportedError(f"as a portfolio it fails: {error}") from None
    return dataclasses.replace(netting, coordinates=netting.market.whole, margin=rule)
