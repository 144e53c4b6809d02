import numpy as np
import pytest

from fdbsde.formulas import X, evaluate, gradient
from mc.fits.features import ranked


@pytest.mark.parametrize(("sign", "order"), [(1, [1, 2, 0]), (-1, [0, 2, 1])])
def test_each_order_statistic_has_the_gradient_of_its_coordinate(sign, order):
    x = np.array([[1.0], [5.0], [3.0]])
    found = [evaluate(gradient(feature, 3), x=x).ravel() for feature in ranked(X, 3, sign)]
    assert np.array_equal(found, np.eye(3)[order])
