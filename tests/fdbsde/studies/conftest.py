from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from scipy.special import ndtr

import fdbsde
from fdbsde.solving import RowResults

PARAMETERS = {"S": 100, "K": 100, "sigma": 0.3, "r": 0.05, "expiry": 1, "sign": 1}


def closed_form(S, K, sigma, r, expiry, sign):
    """The Black-Scholes value, delta, gamma and theta of a call (sign 1) or a put (sign -1)."""
    deviation, cash = sigma * np.sqrt(expiry), K * np.exp(-r * expiry)
    d1 = np.log(S / cash) / deviation + deviation / 2
    delta, gamma = sign * ndtr(sign * d1), np.exp(-(d1**2) / 2) / (np.sqrt(2 * np.pi) * S * deviation)
    value = S * delta - sign * cash * ndtr(sign * (d1 - deviation))
    return value, delta, gamma, r * (value - S * delta) - (sigma * S) ** 2 * gamma / 2


@pytest.fixture(scope="session")
def black_scholes():
    return lambda **columns: closed_form(**PARAMETERS | {name: np.asarray(each) for name, each in columns.items()})


@pytest.fixture(scope="session")
def vanilla():
    """Builds a call or a put, all of whose numbers are parameters."""

    def build(parameters=(), **keys):
        plain = {
            "model": fdbsde.BlackScholes(spot="S", drift="r", volatility="sigma"),
            "terminal": "max(sign*(x - K), 0)",
            "driver": fdbsde.Linear(rate="r"),
        }
        return fdbsde.Problem(maturity="expiry", parameters=PARAMETERS | dict(parameters), **plain | keys)

    return build


@pytest.fixture
def by_formula():
    """A method that solves rows of `vanilla` together, but for strikes of 77. `calls` lists each tol and size.

    Its values are off by as much as its errors allow, and by 0.5% on a grid that is given.
    """

    @dataclass(frozen=True, kw_only=True)
    class ByFormula(fdbsde.FiniteDifferences):
        calls: ClassVar[list] = []

        def solve_rows(self, problem, columns, tol):
            assert all(np.isfinite(column).all() for column in columns.values())
            numbers = {**problem.parameters, **columns}
            with np.errstate(all="ignore"):
                value, *greeks = closed_form(**numbers)
            self.calls.append((tol, len(value)))
            error = np.full(len(value), np.nan if tol is None else tol / 4)
            value = value * 1.005 if self.points else value + np.nan_to_num(error) * np.sin(1e9 * value)
            solved = np.isfinite(value) & (numbers["sigma"] > 0) & (numbers["K"] != 77)
            return RowResults(solved, value, error, *(each for greek in greeks for each in (greek, error)))

    return ByFormula()
