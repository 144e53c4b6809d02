"""Problem files in many dimensions, each with a tolerance and an independent value in `references.csv`."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fdbsde import BlackScholes, Coherent, Problem

from ..exact import black_scholes

_FOLDER = Path(__file__).parent


class Case(NamedTuple):
    path: Path
    tol: float
    reference: float
    plus_minus: float


def cases() -> dict[str, Case]:
    with (_FOLDER / "references.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    numbers = ("tol", "reference", "plus_minus")
    return {row["case"]: Case(_FOLDER / f"{row['case']}.toml", *(float(row[key]) for key in numbers)) for row in rows}


def call_book(d: int) -> tuple[Problem, float]:
    """Long and short calls whose drifts are uncertain, and their value: each drift moves against the seller."""
    random, rate, aversion = np.random.default_rng(d), 0.03, 0.2
    strikes, volatilities = random.uniform(85, 115, d), random.uniform(0.15, 0.4, d)
    held = random.choice([-2.0, -1.0, 1.0, 2.0, 3.0], d)
    problem = Problem(
        model=BlackScholes(spot=100, drift=rate, volatility=volatilities),
        maturity=1,
        terminal="sum(held*max(x - K, 0))",
        driver=Coherent(rate=rate, aversion=aversion, set="box"),
        parameters={"held": held, "K": strikes},
    )
    spots = 100 * np.exp(np.sign(held) * aversion * volatilities)
    terms = zip(spots, strikes, volatilities, strict=True)
    calls = [black_scholes(1, spot, strike, 1, rate, volatility)[0] for spot, strike, volatility in terms]
    return problem, float(held @ calls)
