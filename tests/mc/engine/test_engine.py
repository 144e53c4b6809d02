import numpy as np
import pytest
from scipy import stats

import fdbsde
from fdbsde import BlackScholes, Brownian, Problem
from fdbsde.formulas.calculus import gradient
from fdbsde.formulas.compiler import Formula
from fdbsde.formulas.tree import evaluate
from fdbsde.runtime import jit
from mc.engine.algebra import solve_normal
from mc.engine.paths import from_blocks
from mc.engine.philox import BLOCK, Stream, fill_normals, normal_pair, philox
from mc.engine.sampling import started, states, walk
from mc.engine.simulation import Simulation
from mc.engine.sobol import SobolPoints
from mc.engine.states import States, drawn


@jit.kernel
def words(given):
    return philox(given[0], given[1], given[2], given[3], given[4], given[5])


@jit.kernel
def pair(radial, angular):
    return normal_pair(radial, angular)


@jit.kernel
def solved(matrix, rights):
    solve_normal(matrix, rights)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([0] * 6, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ([0xFFFFFFFF] * 6, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xA4093822, 0x299F31D0],
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_against_the_known_answers_of_random123(given, expected):
    assert words(np.array(given, dtype=np.uint64)) == expected


def draws(stream, blocks=512, d=4, first=0, step=0):
    out = np.empty((blocks, d, BLOCK))
    fill_normals(stream, first, step, out)
    return out


def test_normals_are_normal_independent_and_addressed():
    for radial, angular in np.random.default_rng(0).uniform(size=(200, 2)):
        expected = np.sqrt(-2 * np.log(radial)) * np.exp(2j * np.pi * (angular - 0.5))
        assert complex(*pair(radial, angular)) == pytest.approx(expected, abs=1e-14)
    base = draws(Stream(7, 1))
    assert stats.kstest(base.ravel(), "norm").pvalue > 1e-3
    others = [draws(Stream(8, 1)), draws(Stream(7 + 2**32, 1)), draws(Stream(7, 2)), draws(Stream(7, 1), step=1)]
    rows = np.vstack([from_blocks(each) for each in (base, *others)])
    for power in (1, 2):
        assert np.abs(np.corrcoef(rows**power) - np.eye(len(rows))).max() < 4.5 / np.sqrt(rows.shape[1])
    assert np.array_equal(draws(Stream(7, 1), blocks=3, first=100), base[100:103])
    mirrored = draws(Stream(7, 1, antithetic=True))
    assert np.array_equal(mirrored[..., :64], -mirrored[..., 64:])
    assert stats.kstest(mirrored[..., :64].ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("correlation", [0, 0.5, [[1, 0.5, -0.2], [0.5, 1, 0.4], [-0.2, 0.4, 1]], 1])
@pytest.mark.parametrize("sobol", [False, True])
def test_gaussian_steps_are_exact(correlation, sobol):
    model = BlackScholes(spot=[1, 2, 3], drift="0.2*t", volatility=["0.4*t", 0.3, 0.2], correlation=correlation)
    equation = Problem(model=model, maturity=1, terminal=0).equation
    forward = equation.derived(Simulation).forward(np.array([0, 0.2, 0.5, 1]))
    raw, stream = started(forward, 1024), SobolPoints(Stream(1, 0), forward.times, 3) if sobol else Stream(1, 0)
    walk(forward, stream, 0, 3, raw)
    x, mean_volatility = states(forward, raw), np.array([0.2, 0.3, 0.2])
    covariance = np.outer(mean_volatility, mean_volatility) * equation.dynamics.correlation.at(0)
    covariance[0, 0] = 0.16 / 3
    assert x.mean(axis=1) == pytest.approx(np.array([1, 2, 3]) * np.exp(0.1), rel=1e-4 if sobol else 4e-3)
    assert np.cov(np.log(x)) == pytest.approx(covariance, abs=1.5e-3)


def test_heston_stays_positive():
    model = fdbsde.Heston(
        spot=1, variance=0.04, mean_reversion=0.5, long_variance=0.04, vol_of_variance=2, correlation=-0.7
    )
    forward = Problem(model=model, maturity=1, terminal=0).equation.derived(Simulation).forward(np.linspace(0, 1, 9))
    raw = started(forward, 512)
    walk(forward, Stream(1, 0), 0, 8, raw)
    price, variance = states(forward, raw)
    assert price.min() > 0
    assert variance.min() == 0
    assert price.mean() == pytest.approx(1, abs=4 * price.std() / 256)


@pytest.mark.parametrize(
    "formula", ["max(max(x) - 1, x[1])*prod(x)", "norm(x - mean(x)) + sum(x)*where(x[0] > 1, x[2], 2)", "sum(x)"]
)
def test_reverse_gradients_match_differences(formula):
    node = Problem(model=Brownian(dimension=3), maturity=1, terminal=formula).equation.terminal
    x = np.random.default_rng(0).uniform(0.5, 2, (3, 50))
    expected = [
        (evaluate(node, x=x + step[:, None]) - evaluate(node, x=x - step[:, None])) / 2e-7 for step in 1e-7 * np.eye(3)
    ]
    assert Formula([gradient(node, 3)], 3)(0, x) == pytest.approx(np.array(expected), abs=1e-6)


def test_rank_deficient_and_empty_normal_equations():
    design = np.random.default_rng(0).normal(size=(50, 2)) @ np.array([[1, 0, 1, 0], [0, 0, 2, 1.0]])
    response = design @ [1, 2, 3, 4.0]
    rights = (design.T @ response)[None]
    solved(design.T @ design, rights)
    assert design @ rights[0] == pytest.approx(response)
    rights = np.zeros((1, 2))
    solved(np.zeros((2, 2)), rights)
    assert not rights.any()


def test_a_diagonal_diffusion_steps_as_its_full_matrix_does():
    found = []
    for diffusion in (["0.3*x[1]", "sin(x[0])"], [["0.3*x[1]", 0], [0, "sin(x[0])"]]):
        problem = Problem(model=fdbsde.SDE(start=[1, 2], drift="-x", diffusion=diffusion), maturity=1, terminal=0)
        forward = problem.equation.derived(Simulation).forward(np.array([0, 0.1, 1]))
        normals = drawn(Stream(1, 0), 0, 0, 2, 128)
        later = States(forward, 1, States.at_start(forward, 128).moved(normals))
        found.append((forward.structure, np.vstack([later.raw, later.hedge(normals)])))
    assert found[0][0] != found[1][0]
    assert found[0][1] == pytest.approx(found[1][1], abs=1e-14)
