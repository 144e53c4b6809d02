"""The audit of a fit: the bias that it leaves in the value, measured on fresh paths whatever its basis.

Two fits of one family can miss the same thing, so their agreement proves nothing. The audit instead takes the residual
of the BSDE at the fit. Its variance is the integral of |Z - z|^2 (Bender and Steiner, 2013), and its maximum over the
exercise dates bounds the loss of the exercise policy (Rogers, 2002).

A fit is an approximation (y, z) of the solution (Y, Z), and its family is its kind of basis, such as splines. Fresh
paths are independent of those on which it was trained.
"""
