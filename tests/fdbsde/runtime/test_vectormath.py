import numpy as np

from fdbsde.formulas import tree
from fdbsde.formulas.compiler import Formula


def test_vector_exp_and_log_match_numpy():
    x = tree.component(tree.X, 0)
    special = [0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 709.7, 709.8, -745, -746, 5e-324, 1e-310, 1.7e308]
    points = np.concatenate(
        [special, np.linspace(-700, 700, 9999), np.geomspace(1e-305, 1e305, 9999), np.linspace(0.5, 2, 9999)]
    )
    with np.errstate(all="ignore"):
        expected = [np.exp(points), np.log(points)]
    np.testing.assert_allclose(
        Formula([tree.apply("exp", x), tree.apply("log", x)], 1)(0, points), expected, rtol=5e-16, atol=0
    )
