"""One stepper along paths, which values a fit: compiled for a block of paths, and driven from kernels or from NumPy."""
