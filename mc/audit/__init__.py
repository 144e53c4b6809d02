"""The audit of a fit: the bias that it leaves in the value, measured on fresh paths whatever its basis.

Two fits of one family share its blind spot, so their agreement says nothing of it. The residual does: its variance is
the integral of |Z - z|^2 (Bender and Steiner, 2013), and its maximum over the exercise dates bounds the loss of the
stopping rule.
"""
