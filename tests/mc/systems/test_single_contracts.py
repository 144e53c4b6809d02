"""`regression` on single contracts with cancellation or a knock-in."""

import dataclasses

import pytest

import fdbsde
from fdbsde import Barrier, BlackScholes, Cancel, Exercise, Funding, Linear, Problem
from validation.known_grids import on_geometric_mean

PUT = Problem(
    model=BlackScholes(spot=100, drift=0.05, volatility=0.25),
    maturity=1,
    terminal="max(100 - G, 0)",
    driver=Linear(rate=0.05),
    parameters={"G": "x"},
)
TERMS = {
    "knock-in": {"barrier": Barrier(on="G", lower=85, kind="in", rebate=1)},
    "dated knock-in": {"barrier": Barrier(on="G", lower=85, kind="in", dates=12)},
    "Bermudan knock-in": {"barrier": Barrier(on="G", upper=110, kind="in"), "exercise": Exercise(4)},
    "cancellation": {"cancel": Cancel([0.25, 0.5, 0.75], "max(100 - G, 0) + 2")},
    "funded cancellation": {"cancel": Cancel([0.5], 9), "driver": Funding(lend=0.02, borrow=0.1)},
}


@pytest.mark.parametrize("name", TERMS)
def test_a_term_on_four_assets_meets_fd_on_their_mean(name):
    several, one = on_geometric_mean(dataclasses.replace(PUT, **TERMS[name]), [100] * 4, [0.2, 0.3, 0.25, 0.35], 0.4)
    found = fdbsde.solve(several, tol=0.05, seed=1)
    assert found.method == "regression"
    truth = fdbsde.solve(one, "fd")
    assert abs(found.value - truth.value) < 1.6 * found.error
    assert all(abs(found.delta - truth.delta[0] / 4) < 1.6 * found.delta_error)
    assert all(found.delta_error < 0.2 * abs(found.delta))


def test_a_saved_knock_in_keeps_its_surface(tmp_path):
    problem = dataclasses.replace(PUT, **TERMS["dated knock-in"])
    found = fdbsde.solve(problem, "regression", seed=1)
    found.save(tmp_path / "note.npz")
    assert fdbsde.load_solution(tmp_path / "note.npz").u(0.55, 95.0) == found.u(0.55, 95.0)
    assert found.u(0.55, 95.0) == pytest.approx(fdbsde.solve(problem, "fd").u(0.55, 95.0), rel=0.01)


def test_an_option_of_the_other_fits_is_refused():
    with pytest.raises(fdbsde.UnsupportedError, match="option antithetic does not take cancellation or a knock-in"):
        fdbsde.solve(dataclasses.replace(PUT, **TERMS["cancellation"]), "regression", antithetic=True)
