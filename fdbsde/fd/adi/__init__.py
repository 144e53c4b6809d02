"""Finite differences in two and three dimensions, by alternating directions."""
