"""Small portfolios, and what to ask of their figures."""

import numpy as np
from scipy.stats import norm

import fdbsde
from fdbsde import Exposure, Portfolio, Swap, Trade, xva

SHARE = fdbsde.BlackScholes(spot=100, drift=0.05, volatility=0.3)
RATES = {
    "rate": "short_rate",
    "curves": {"zero": fdbsde.Curve(kind="zero-rates", times=[10], values=[0.03])},
    "model": fdbsde.HullWhite(curve="zero", mean_reversion=0.03, volatility=0.01),
}
MOTION = {"model": fdbsde.Brownian(), "rate": 0}
PAYER = Trade(quantity=100, swap=Swap(fixed=0.0305, dates=list(range(11))))


def book(*trades, dates=(0.5,), **keys):
    named = {f"trade {k}": each for k, each in enumerate(trades)}
    return Portfolio(**{"model": SHARE, "rate": 0.05} | keys, trades=named, exposure=Exposure(dates=dates))


def found(*trades, **keys):
    return xva(book(*trades, **keys), seed=1)


def on_a_motion(*trades, **keys):
    return found(*trades, **MOTION | keys)


def assert_covers(figure, truth, slack=1e-9, share=0.01):
    """Twice a 95% error is rarely missed."""
    assert np.all(np.abs(figure["value"] - np.asarray(truth)) <= 2 * figure["error"] + slack)
    assert np.all(figure["error"] <= share * np.max(np.abs(truth)) + slack)


def call(forward, strike, deviation):
    """Black's formula, without discounting."""
    score = np.log(forward / strike) / deviation - deviation / 2
    return forward * norm.cdf(score + deviation) - strike * norm.cdf(score)
