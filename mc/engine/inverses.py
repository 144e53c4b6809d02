"""The pseudo-inverse of a Gaussian model's noise, without a singular value decomposition where it has none to find."""

from __future__ import annotations

import numpy as np

from fdbsde.formulas import Array

# A singular value below this share of the largest counts as 0: that direction has no noise.
_LEAST_NOISE = 1e-7
# From this dimension a decomposition costs more than the import of SciPy's LAPACK.
_LARGE = 200


def pseudo_inverse(matrix: Array) -> Array:
    """The pseudo-inverse of a square matrix. It is far cheaper for a large one that is regular and lower triangular."""
    if len(matrix) >= _LARGE and not np.triu(matrix, 1).any():
        from scipy.linalg import lapack

        transposed, failed = lapack.dtrtri(matrix.T)
        # The product of these norms bounds the condition number.
        if not failed and np.linalg.norm(transposed) * np.linalg.norm(matrix) < 1 / _LEAST_NOISE:
            return np.asarray(transposed.T)
    return np.linalg.pinv(matrix, rcond=_LEAST_NOISE).astype(float)
