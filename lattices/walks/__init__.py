"""Where the nodes of a lattice lie and when, for a Gaussian model and for an `sde` in one dimension."""
