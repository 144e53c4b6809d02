"""Least squares on splines or polynomials of a few features, which kernels train and evaluate."""
