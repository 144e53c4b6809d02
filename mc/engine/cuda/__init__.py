"""The kernels on a GPU, with numba-cuda."""

from fdbsde.errors import InputError

try:
    import numba_cuda  # noqa: F401  numba's own target fails on these kernels.
except ImportError:
    raise InputError('device = "cuda" needs numba-cuda; install fdbsde with its extra "gpu"') from None

from .gpu import Gpu

__all__ = ["Gpu"]
