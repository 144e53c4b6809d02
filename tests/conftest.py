import gc
import os

import pytest
from hypothesis import HealthCheck, settings

import fdbsde

# Compiling takes the first example far longer than the rest.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# The tests already run on all cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling makes millions of small objects, which the collector would search again and again.
gc.set_threshold(100_000)


@pytest.fixture(scope="session")
def option():
    """Builds a problem on one Black-Scholes asset at 100, by default a call with one interest rate."""

    def build(terminal="max(x - K, 0)", *, T=1, r=0.05, vol=0.2, K=100, q=0, dates=None, driver=None, **keys):
        return fdbsde.Problem(
            model=fdbsde.BlackScholes(spot=100, drift=r, volatility=vol, dividend=q),
            maturity=T,
            terminal=terminal,
            driver=fdbsde.Linear(rate=r) if driver is None else driver,
            exercise=None if dates is None else fdbsde.Exercise(dates),
            parameters={"K": K},
            **keys,
        )

    return build
