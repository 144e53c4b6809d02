"""Square-root factors, most of them beyond Feller's condition. Values come from the chi-squared law or Riccati's ODEs.

The `effect` of a truth here is what the noise adds to the value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.stats import ncx2

from fdbsde import SDE, Problem
from fdbsde.formulas.tree import Array

from .truths import Known, Random, Truth, pick


def _feller_ratios(random: Random, count: int) -> Array:
    """Values of 2 kappa theta / xi^2, which is at least 1 under Feller's condition."""
    return np.exp(random.uniform(math.log(0.04), math.log(1.5), count))


def root_sum(random: Random, d: int) -> Known:
    """Factors with one kappa and one xi, whose sum S is a scaled chi-squared. A driver of z changes kappa."""
    kappa, xi, maturity = random.uniform(0.2, 2), random.uniform(0.2, 1), random.uniform(0.5, 4)
    theta = _feller_ratios(random, d) * xi * xi / (2 * kappa) / math.sqrt(d)
    start, shift = theta * random.uniform(0.2, 2, d), pick(random, (0.0, 1.0)) * random.uniform(-0.02, 0.02, d)
    premium = pick(random, (0.0, 0.0, random.uniform(-1, 0.7) * kappa / xi))
    rate = kappa - premium * xi
    scale, kept = -xi * xi * math.expm1(-rate * maturity) / (4 * rate), start.sum() * math.exp(-rate * maturity)
    law = ncx2(4 * kappa * theta.sum() / xi**2, kept / scale, scale=scale)
    strike = float(law.mean() * math.exp(random.uniform(-1.5, 0.5)))
    call = quad(law.sf, strike, np.inf)[0]
    payoffs = {
        "call": ("max(S - K, 0)", call, max(law.mean() - strike, 0)),
        "put": ("max(K - S, 0)", call + strike - law.mean(), max(strike - law.mean(), 0)),
        "digital": ("S < K", law.cdf(strike), float(law.mean() < strike)),
        "root": ("sqrt(max(S, 0))", quad(lambda r: law.sf(r * r), 0, np.inf)[0], math.sqrt(law.mean())),
    }
    terminal, value, without_noise = payoffs[name := pick(random, list(payoffs))]
    problem = Problem(
        model=SDE(start=start + shift, drift="kappa*(theta + L - x)", diffusion="xi*sqrt(max(x - L, 0))"),
        maturity=maturity,
        terminal=terminal,
        driver="premium*sum(sqrt(max(x - L, 0))*z)" if premium else 0,
        parameters={
            "kappa": kappa,
            "theta": theta,
            "xi": xi,
            "L": shift,
            "K": strike,
            "premium": premium,
            "S": "sum(x - L)",
        },
    )
    label = f"{name}, Feller {2 * kappa * theta.sum() / xi**2:.2f}" + ", shifted" * bool(shift.any())
    return Known(label + ", driver of z" * bool(premium), problem, Truth(value, 1e-7 * value, value - without_noise))


class _Affine(NamedTuple):
    """dX = (`inflow` + `feedback` X) dt + noise, with the covariance `constant` + sum of X_k `slopes`[k].

    The inflow and the covariance are multiplied by `season`(t).
    """

    start: Array
    maturity: float
    inflow: Array
    feedback: Array
    constant: Array
    slopes: Array
    season: Callable[[float], float]

    def transform(self, final: np.ndarray, running: Array, noise: float = 1.0) -> complex:
        """E exp(final . X_T - the integral of running . X), which is exp(a + b . X_0)."""

        def rates(t: float, both: Array) -> Array:
            b, season = both[1:], self.season(t)
            of_a = season * (self.inflow @ b + noise * b @ self.constant @ b / 2)
            return -np.append(of_a, self.feedback.T @ b + season * noise * (self.slopes @ b) @ b / 2 - running)

        last = np.append(0j, final)
        a, *b = solve_ivp(rates, (self.maturity, 0), last, "DOP853", rtol=1e-9, atol=1e-11).y[:, -1]
        return complex(np.exp(a + np.dot(b, self.start)))


def affine_factors(random: Random, d: int) -> Known:
    """Unlike factors with a season, whose drifts may read each other. The last may be Gaussian, or a log price whose
    variance is the first. The driver discounts at their sum, or is quadratic in z."""
    last = pick(random, ("root", "gaussian", "price")) if d > 1 else "root"
    roots, maturity, amplitude = d - (last != "root"), random.uniform(0.5, 3), pick(random, (0.0, 0.6))
    kappa, theta = random.uniform(0.2, 2, d), random.uniform(0.02, 0.1, d)
    xi, start = np.sqrt(2 * kappa * theta / _feller_ratios(random, d)), theta * random.uniform(0.2, 2, d)
    coupling = pick(random, (0.0, 0.4)) * (roots > 1) * kappa * random.uniform(0, 1, d) * (np.arange(d) < roots)
    feedback, constant, slopes = -np.diag(kappa), np.zeros((d, d)), np.zeros((d, d, d))
    feedback[range(roots), np.roll(range(roots), -1)] += coupling[:roots]
    slopes[range(d), range(d), range(d)] = xi * xi * (np.arange(d) < roots)
    drift = [f"kappa[{k}]*(theta[{k}]*s - x[{k}])" for k in range(d)]
    for k in np.flatnonzero(coupling):
        drift[k] += f" + c[{k}]*x[{(k + 1) % roots}]"
    rows = [[f"xi[{k}]*sqrt(s*x[{k}])" if j == k else "0" for j in range(d)] for k in range(d)]
    rho = random.uniform(-0.9, 0.5)
    if last == "gaussian":
        rows[-1][-1], constant[-1, -1] = "0.15*sqrt(s)", 0.15**2
    elif last == "price":
        rows[-1][0], rows[-1][-1] = "rho*sqrt(s*x[0])", "sqrt((1 - rho^2)*s*x[0])"
        slopes[0, -1, -1], slopes[0, 0, -1], slopes[0, -1, 0] = 1.0, rho * xi[0], rho * xi[0]
    model = _Affine(
        start, maturity, kappa * theta, feedback, constant, slopes, lambda t: 1 + amplitude * math.sin(3 * t)
    )

    spread = math.sqrt(np.sum(theta * xi * xi / (2 * kappa)))
    weights, running = random.uniform(0.3, 1.5, d) / spread, random.uniform(0, 4, d) / d * (np.arange(d) < roots)
    kind = pick(random, ("bond", "wave", "entropic"))
    if kind == "entropic":  # By the transform of Cole and Hopf.
        terminal, driver = "dot(w, x)", "dot(r, x) - 0.25*sum(z^2)"
        value, still = (-2 * math.log(model.transform(-weights / 2, running / 2, k).real) for k in (1.0, 0.0))
    else:
        weights = weights / math.sqrt(d) if kind == "bond" else weights
        terminal, driver = "exp(-dot(w, x))" if kind == "bond" else "cos(dot(w, x))", "-dot(r, x)*y"
        value, still = (
            model.transform(-weights if kind == "bond" else 1j * weights, running, k).real for k in (1.0, 0.0)
        )
    parameters = {"kappa": kappa, "theta": theta, "xi": xi, "c": coupling, "rho": rho, "w": weights, "r": running}
    problem = Problem(
        model=SDE(start=start, drift=drift, diffusion=rows if last == "price" else [rows[k][k] for k in range(d)]),
        maturity=maturity,
        terminal=terminal,
        driver=driver,
        parameters=parameters | {"s": f"1 + {amplitude}*sin(3*t)" if amplitude else 1},
    )
    label = f"{kind}, last {last}" + ", coupled" * bool(coupling.any()) + ", seasonal" * bool(amplitude)
    return Known(label, problem, Truth(value, 1e-7 * abs(value), value - still))
