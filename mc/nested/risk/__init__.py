"""Exposure, value at risk and initial margin through time: what `fdbsde.risk` computes."""
