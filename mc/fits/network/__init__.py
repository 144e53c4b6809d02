"""A small neural network for the value at all times."""
