"""The ridge fit: a fine spline in the one direction of the state that matters, with expectations by quadrature."""
