"""The errors of `xva` on random books of options, whose truths come from Black-Scholes prices and quadrature.

Run `python -m validation.netting`. It lists each miss, and then the coverage by quantity.
"""

from __future__ import annotations

import argparse
import itertools
import statistics
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

import fdbsde

from ..exact import Array
from ..outcomes import aligned

_PAYOFFS = {"call": "max(x - K, 0)", "put": "max(K - x, 0)", "forward": "x - K", "digital": "20*(x > K)"}
# No constant of `xva` was set on these seeds.
_HELD_OUT = 1_001_000


class Option(NamedTuple):
    kind: str
    strike: float
    maturity: float
    quantity: float


class Book(NamedTuple):
    """Options on one asset of price 100. With a `threshold` they have collateral, and no adjustments are judged."""

    rate: float
    drift: float
    volatility: float
    options: list[Option]
    dates: list[float]
    intensities: tuple[float, float]
    threshold: float | None
    period: float
    margin: fdbsde.InitialMargin | None = None

    def portfolio(self) -> fdbsde.Portfolio:
        trades = {
            f"trade {k}": fdbsde.Trade(terminal=_PAYOFFS[kind].replace("K", repr(strike)), maturity=end, quantity=size)
            for k, (kind, strike, end, size) in enumerate(self.options)
        }
        theirs, ours = self.intensities
        credit = fdbsde.Credit(their_intensity=theirs, their_recovery=0.4, our_intensity=ours, our_recovery=0.4)
        collateral = fdbsde.Collateral(threshold=self.threshold, margin_period=self.period)
        return fdbsde.Portfolio(
            model=fdbsde.BlackScholes(spot=100, drift=self.drift, volatility=self.volatility),
            rate=self.rate,
            trades=trades,
            exposure=fdbsde.Exposure(dates=self.dates),
            initial_margin=self.margin,
            credit=credit if self.threshold is None else None,
            collateral=None if self.threshold is None else collateral,
        )

    def moved(self, x: Array | float, time: float, scores: Array) -> Array:
        return x * np.exp((self.drift - self.volatility**2 / 2) * time + self.volatility * np.sqrt(time) * scores)

    def value(self, t: float, x: Array) -> Array:
        total = np.zeros_like(x)
        for kind, strike, maturity, quantity in (each for each in self.options if each.maturity > t):
            forward, deviation = x * np.exp(self.drift * (maturity - t)), self.volatility * np.sqrt(maturity - t)
            score = np.log(forward / strike) / deviation - deviation / 2
            call, cash = forward * ndtr(score + deviation) - strike * ndtr(score), 20 * ndtr(score)
            paid = {"call": call, "put": call - forward + strike, "forward": forward - strike, "digital": cash}[kind]
            total += quantity * np.exp(-self.rate * (maturity - t)) * paid
        return total


def draw(seed: int) -> Book:
    random = np.random.default_rng(seed)
    options = [
        Option(str(random.choice(list(_PAYOFFS))), *map(float, random.uniform([60, 0.3, -2], [150, 5, 2])))
        for _ in range(random.integers(1, 7))
    ]
    maturities, period = np.array([each.maturity for each in options]), random.uniform(0.01, 0.1)
    # The truth leaves out payments within the margin period, so no date follows a maturity so soon.
    drawn = np.sort(random.uniform(period, maturities.max(), 3))
    dates = [date for date in drawn.tolist() if not np.any((maturities <= date) & (date <= maturities + period))]
    threshold = random.choice([0.0, random.uniform(0, 20)]).item() if random.uniform() < 0.3 else None
    rate, drift, volatility, theirs, ours = random.uniform(
        [0, -0.02, 0.1, 0.005, 0], [0.08, 0.1, 0.6, 0.2, 0.05]
    ).tolist()
    book = Book(rate, drift, volatility, options, dates or [period], (theirs, ours), threshold, period)
    if random.uniform() < 0.7 or any(np.any(abs(maturities - date) <= period) for date in book.dates):
        return book
    level, measure = random.choice([0.9, 0.975, 0.99]), str(random.choice(["value-at-risk", "expected-shortfall"]))
    return book._replace(margin=fdbsde.InitialMargin(level=level, period=period, measure=measure))


def _normal(points: int) -> tuple[Array, Array]:
    scores = np.linspace(-8, 9, points)
    weights = np.exp(-(scores**2) / 2)
    return scores, weights / weights.sum()


def _margins(book: Book, t: float, scores: Array) -> Array:
    """The margins (2, n) received and posted at some scores, by quadrature on fewer of them."""
    if book.margin is None:
        return np.zeros((2, len(scores)))
    level, (moves, weights), nodes = book.margin.level, _normal(4001), _normal(600)[0]
    found = np.zeros((2, len(nodes)))
    for k, x in enumerate(book.moved(100.0, t, nodes)[:, None]):
        rises = book.value(t + book.period, book.moved(x, book.period, moves)) - book.value(t, x)
        for side, losses in enumerate([rises, -rises]):
            found[side, k] = at_risk = _quantile(losses, weights, level)
            if book.margin.measure == "expected-shortfall":
                found[side, k] += np.maximum(losses - at_risk, 0) @ weights / (1 - level)
    return np.maximum(CubicSpline(nodes, found, axis=1)(scores), 0)


def _quantile(values: Array, weights: Array, share: float) -> float:
    order = np.argsort(values)
    return float(np.interp(share, np.cumsum(weights[order]) - weights[order] / 2, values[order]))


def _exposed(book: Book, t: float, points: int) -> tuple[Array, Array]:
    """What we and they are exposed to (2, n) at the nodes of a quadrature, and its weights."""
    if book.threshold is None:
        scores, weights = _normal(points)
        return np.outer([1, -1], book.value(t, book.moved(100.0, t, scores))), weights
    (scores, weights), (moves, move_weights) = _normal(points // 40), _normal(points // 41)
    before = book.moved(100.0, t - book.period, scores[:, None])
    earlier = book.value(t - book.period, before)
    held = earlier - earlier.clip(-book.threshold, book.threshold)
    exposed = book.value(t, book.moved(before, book.period, moves)) - held
    sides = np.array([exposed, -exposed]) - _margins(book, t - book.period, scores)[..., None]
    return sides.reshape(2, -1), np.outer(weights, move_weights).ravel()


def _means(book: Book, t: float, values: Array, weights: Array) -> Array:
    return np.exp(-book.rate * t) * np.maximum(values, 0) @ weights


def truths(book: Book) -> dict[str, Array]:
    profile, (scores, score_weights) = [], _normal(2000)
    for t in book.dates:
        values, weights = _exposed(book, t, 40_000)
        posted = _margins(book, t, scores)[1] @ score_weights
        profile.append([*_means(book, t, values, weights), max(_quantile(values[0], weights, 0.95), 0), posted])
    found = dict(zip(("epe", "ene", "pfe", "initial_margin"), np.transpose(profile), strict=True))
    if book.threshold is None:
        total, (nodes, node_weights) = np.zeros(2), np.polynomial.legendre.leggauss(24)
        for low, high in itertools.pairwise([0, *sorted(each.maturity for each in book.options)]):
            # This change of variable smooths the roots of time at both ends.
            for angle, weight in zip(np.pi / 2 * nodes, node_weights, strict=True):
                t, length = (
                    low + (high - low) * (1 + np.sin(angle)) / 2,
                    (high - low) * np.pi / 4 * np.cos(angle) * weight,
                )
                total += length * np.exp(-sum(book.intensities) * t) * _means(book, t, *_exposed(book, t, 4000))
        found["cva"], found["dva"] = (0.6 * np.array(book.intensities) * total)[:, None]
    return found


def trial(seed: int) -> Iterator[tuple[str, float, float]]:
    """The name, the true error and the reported one of each number of a random book that is not 0."""
    book = draw(seed)
    found = fdbsde.xva(book.portfolio(), seed=seed)
    for name, truth in truths(book).items():
        values, errors = map(np.atleast_1d, getattr(found, name).values())
        for value, error, true in zip(values, errors, truth, strict=True):
            if max(abs(value), abs(true)) > 1e-6:
                yield name, abs(value - true), error


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.netting", description=__doc__)
    parser.add_argument("--count", type=int, default=100, metavar="N", help="how many books (default: 100)")
    parser.add_argument("--first", type=int, default=_HELD_OUT, metavar="SEED", help="the first seed")
    arguments, ratios = parser.parse_args(), defaultdict(list)
    for seed in range(arguments.first, arguments.first + arguments.count):
        for name, miss, error in trial(seed):
            if miss > error:
                print(f"{seed} {name}: off by {miss:.2g}, reported {error:.2g}", flush=True)
            for key in (name, "all"):
                ratios[key].append(error / max(miss, 1e-300))
    rows = [
        [name, str(len(each)), f"{np.mean(np.array(each) >= 1):.1%}", f"{statistics.median(each):.2g}"]
        for name, each in sorted(ratios.items())
    ]
    print(*aligned([["quantity", "numbers", "covered", "median reported / true"], *rows]), sep="\n")


if __name__ == "__main__":
    main()
