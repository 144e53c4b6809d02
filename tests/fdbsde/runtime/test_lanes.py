import numpy as np
import pytest

from fdbsde.runtime.jit import kernel
from fdbsde.runtime.lanes import LANES, at_least, load, store, transpose
from fdbsde.runtime.pointers import at


@kernel
def mix_neighbours(values, first, n, out):
    row = at(values, first)
    for k in range(0, n, LANES):
        mixed = (2 * load(row, k - 1, n) - load(row, k + 1, n)) / (1 + load(row, k, n) * load(row, k, n))
        store(at(out, first), k, n, at_least(mixed, -0.5))


@kernel
def transposed(source, rows, columns, target):
    transpose(at(source, 0), source.shape[1], rows, columns, at(target, 0), target.shape[1])


@pytest.mark.parametrize("n", [1, 7, 8, 9, 16, 29])
def test_nothing_beyond_a_row_is_read_or_written(n):
    row = np.random.default_rng(n).normal(size=n)
    row[n // 2] = np.nan if n == 29 else 1.0
    out = np.full(n + 2 * LANES, 7.0)
    mix_neighbours(np.pad(row, LANES, constant_values=np.inf), LANES, n, out)
    with_zeros = np.pad(row, 1)
    expected = np.maximum((2 * with_zeros[:-2] - with_zeros[2:]) / (1 + row**2), -0.5)
    np.testing.assert_allclose(out, np.pad(expected, LANES, constant_values=7.0), atol=1e-14)


@pytest.mark.parametrize(("rows", "columns"), [(8, 8), (11, 13), (3, 8), (8, 1), (1, 5)])
def test_a_short_square_repeats_its_last_row_and_ends_in_zeros(rows, columns):
    source, target = np.random.default_rng(0).normal(size=(rows, columns)), np.ones((LANES, LANES + 2))
    transposed(source, rows, columns, target)
    square = np.pad(np.pad(source, [(0, LANES), (0, 0)], "edge"), [(0, 0), (0, LANES)])[:LANES, :LANES]
    assert np.array_equal(target[:, :LANES], square.T)
    assert (target[:, LANES:] == 1).all()
