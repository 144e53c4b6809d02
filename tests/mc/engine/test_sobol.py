"""Scrambled Sobol points that are computed from their address."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import kstest, qmc

import fdbsde
from mc.engine import sobol
from mc.engine.philox import BLOCK, Stream
from mc.engine.sobol import COORDINATES, SobolPoints, balanced_blocks
from mc.engine.states import drawn

ONE_STEP, TIMES = np.array([0.0, 1.0]), np.array([0, 0.1, 0.15, 0.5, 0.9, 0.95, 2])


def normals(points, blocks, steps, d):
    """The normals (steps, d, paths), as a kernel reads them."""
    stream = points.drawn(blocks, steps)
    return np.array([drawn(stream, blocks.start, step, d, len(blocks) * BLOCK) for step in steps])


@pytest.mark.parametrize(("wanted", "blocks"), [(1, 1), (3, 4), (4, 4), (9, 16)])
@pytest.mark.parametrize("first", [0, 48, 2**25 + 16])
def test_each_stratum_has_one_point(wanted, blocks, first):
    assert balanced_blocks(wanted) == blocks
    points = SobolPoints(Stream(1, 0), ONE_STEP, COORDINATES)
    (found,) = normals(points, range(first, first + blocks), range(1), COORDINATES)
    assert (np.sort((ndtr(found) * blocks * BLOCK).astype(int)) == np.arange(blocks * BLOCK)).all()


def test_the_points_are_scipys_up_to_their_scrambling():
    """A nested scrambling keeps the number of leading digits that two points share."""
    plain = qmc.Sobol(COORDINATES, scramble=False).random(2**13).T
    (found,) = normals(SobolPoints(Stream(1, 0), ONE_STEP, COORDINATES), range(64), range(1), COORDINATES)
    places = np.arange(2**13)

    def shared_digits(points):
        words = (points * 2**13).astype(int)
        return np.frexp(words ^ words[:, :1])[1]

    assert (shared_digits(ndtr(found)[:, places ^ places >> 1]) == shared_digits(plain)).all()  # Gray's order.


def test_one_point_is_uniform_over_the_scramblings():
    found = [SobolPoints(Stream(7, use), ONE_STEP, 64).drawn(range(1)).table[0, 0, 5::BLOCK] for use in range(200)]
    assert kstest(np.ravel(found), "norm").pvalue > 1e-3


def test_the_normals_are_the_quantiles_far_into_the_tails():
    """Each is that of the middle of one of 2^32 parts, which differ by far more than 1e-9 in the tails."""
    found = SobolPoints(Stream(1, 0), ONE_STEP, 16).drawn(range(1024)).table.ravel()
    tails = -np.abs(found[np.abs(found) > 3])
    assert tails.min() < -4.5
    assert tails == pytest.approx(ndtri((np.floor(ndtr(tails) * 2**32) + 0.5) / 2**32), abs=2e-9)


@pytest.mark.parametrize("direction", [None, np.array([-1.0, 2, 0]), np.zeros(3), np.full(3, np.nan)])
def test_the_steps_are_independent_standard_normals(direction):
    found = normals(SobolPoints(Stream(1, 0), TIMES, 3, direction), range(256), range(6), 3).reshape(18, -1)
    assert np.abs(found.mean(axis=1)).max() < 1e-4
    assert np.cov(found) == pytest.approx(np.eye(18), abs=5e-3)


def test_coordinates_beyond_sobols_are_independent_too():
    found = normals(SobolPoints(Stream(1, 0), TIMES, 60, np.ones(60)), range(64), range(6), 60).reshape(360, -1)
    assert np.abs(np.cov(found) - np.eye(360)).max() < 0.08


def test_the_first_coordinate_ends_the_path_along_the_direction():
    direction = np.array([1.0, -2, 2]) / 3
    found = normals(SobolPoints(Stream(1, 0), TIMES, 3, direction), range(4), range(6), 3)
    ends = np.einsum("s,k,skn->n", np.sqrt(np.diff(TIMES) / TIMES[-1]), direction, found)
    assert sorted((ndtr(ends) * 4 * BLOCK).astype(int)) == list(range(4 * BLOCK))


@pytest.mark.parametrize(
    ("blocks", "steps"), [(range(5, 8), range(6)), (range(8), range(3, 4)), (range(7, 8), range(1, 5))]
)
def test_a_chunk_has_the_bits_of_the_whole(blocks, steps):
    points = SobolPoints(Stream(1, 0), TIMES, 60, np.ones(60))
    whole = normals(points, range(8), range(6), 60)[steps.start : steps.stop, :, blocks.start * BLOCK :]
    assert (normals(points, blocks, steps, 60) == whole).all()


def test_without_scipys_table_the_normals_are_philoxs(monkeypatch, tmp_path):
    monkeypatch.setattr(sobol.scipy, "__file__", str(tmp_path / "__init__.py"))
    monkeypatch.setattr(sobol, "_direction_numbers", sobol._direction_numbers.__wrapped__)
    with pytest.warns(UserWarning, match="Sobol table"):
        found = normals(SobolPoints(Stream(1, 0), ONE_STEP, 2), range(2), range(1), 2)
    assert (found[0] == drawn(Stream(1, 0), 0, 0, 2, 2 * BLOCK)).all()


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [{"paths": 5000, "training": 3000}, {"tol": 0.02}])
def test_a_solve_rounds_its_sizes(option, sizes):
    found = fdbsde.solve(option(), "regression", sequence="sobol", seed=1, **sizes)
    assert abs(found.value - 10.4505836) <= found.error  # Black and Scholes.
