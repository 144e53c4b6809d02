"""Sums of independent two-dimensional problems. The Cholesky factor is in blocks, so z splits by pairs too."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fdbsde import BlackScholes, Problem
from fdbsde.formulas.tree import Array

from .truths import Known, Random, by_fd, pick, repeats, sign, total

_DISTINCT = 2
_PAYOFFS = {
    "best-of": "max(max(x[{0}], x[{1}]) - {2}, 0)",
    "worst-of": "max({2} - min(x[{0}], x[{1}]), 0)",
    "exchange": "max(x[{0}] - x[{1}]*{2}/100, 0)",
    "product": "max({2} - x[{0}]*x[{1}]/100, 0)",
}
_DRIVERS = {"box": "abs(z[{0}]) + abs(z[{1}])", "discs": "sqrt(z[{0}]^2 + z[{1}]^2)"}


class _Pair(NamedTuple):
    payoff: str
    strike: float
    spots: Array
    volatilities: Array
    correlation: float


def _pair(random: Random) -> _Pair:
    return _Pair(
        payoff=pick(random, list(_PAYOFFS)),
        strike=round(random.uniform(90, 110), 2),
        spots=random.uniform(90, 110, 2),
        volatilities=random.uniform(0.15, 0.35, 2),
        correlation=random.uniform(-0.6, 0.8),
    )


def pairs(random: Random, d: int) -> Known:
    """Options on two correlated assets each. An odd d is rounded down, but 1 up."""
    driver = pick(random, list(_DRIVERS))
    maturity, rate = random.uniform(0.5, 1.5), random.uniform(0, 0.06)
    parameters = {"k": 1.0, "r": rate, "a": sign(random) * random.uniform(0.1, 0.35)}

    def assembled(chosen: list[_Pair]) -> Problem:
        model = BlackScholes(
            spot=np.concatenate([pair.spots for pair in chosen]),
            drift=rate,
            volatility=np.concatenate([pair.volatilities for pair in chosen]),
            correlation=block_diag(*([[1, pair.correlation], [pair.correlation, 1]] for pair in chosen)),
        )
        payoffs = [_PAYOFFS[pair.payoff].format(2 * i, 2 * i + 1, pair.strike) for i, pair in enumerate(chosen)]
        risks = [_DRIVERS[driver].format(2 * i, 2 * i + 1) for i in range(len(chosen))]
        return Problem(
            model=model,
            maturity=maturity,
            terminal=" + ".join(payoffs),
            driver=f"-r*y + k*a*({' + '.join(risks)})",
            parameters=parameters,
        )

    places = repeats(random, max(d // 2, 1), _DISTINCT)
    pieces = [_pair(random) for _ in set(places)]
    truths = [by_fd(assembled([pair]), 2e-4) for pair in pieces]
    label = f"{' and '.join(sorted({pair.payoff for pair in pieces}))}, {driver}"
    return Known(label, assembled([pieces[i] for i in places]), total([truths[i] for i in places]))
