"""Approximations of u and Z behind one interface, `regressor.Regressor`, and the paths that value them."""
