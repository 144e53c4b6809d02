"""Bounds on what many lattices miss alike, so that their differences do not show it. Begin with `unseen`."""
