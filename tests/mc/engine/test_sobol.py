"""Sobol points are balanced only in powers of two."""

import numpy as np
import pytest
from scipy.special import ndtr

import fdbsde
from mc.engine.philox import BLOCK, Stream
from mc.engine.sobol import balanced_blocks, sobol_stream


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("wanted", "blocks"), [(1, 1), (3, 4), (4, 4), (9, 16)])
def test_each_stratum_has_one_point(wanted, blocks):
    assert balanced_blocks(wanted) == blocks
    normals = sobol_stream(Stream(1, 0), blocks, np.array([0.0, 1.0]), 1).table.ravel()
    assert sorted((ndtr(normals) * blocks * BLOCK).astype(int)) == list(range(blocks * BLOCK))


def test_other_numbers_are_not_drawn():
    with pytest.raises(ValueError, match="powers of two"):
        sobol_stream(Stream(1, 0), 3, np.array([0.0, 1.0]), 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("sizes", [{"paths": 5000, "training": 3000}, {"tol": 0.02}])
def test_a_solve_rounds_its_sizes(option, sizes):
    found = fdbsde.solve(option(), "regression", sequence="sobol", seed=1, **sizes)
    assert abs(found.value - 10.4505836) <= found.error  # Black and Scholes.
