"""Sensitivities on a line, from one transposed pass of the linearised scheme on each grid.

The adjoint of a quantity is the derivative of the value in it. The pass carries that of u from the start to maturity.
A direction is one number of the problem, or the value of one curve. A tangent is the derivative of a formula in a
direction, and a mass is what one step or date adds to the derivative of the value: the adjoint times the tangent. The
derivative in a number is the sum of its masses, and that in a quote weighs them by the curve's slope in that quote.
"""

from .derivatives import by_adjoint

__all__ = ["by_adjoint"]
