"""A controlled volatility in one dimension: a trinomial lattice on which the control sets the weights of the branches.

`layout` places the nodes and levels, `branches` makes the steps, and `induction` takes them through the dates.
`hierarchy` refines that, and `surface` reads it anywhere.
"""
