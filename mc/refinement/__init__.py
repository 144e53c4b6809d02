"""Error control: the refinement loop of all sampled methods, and the levels and families of the fitted ones."""
