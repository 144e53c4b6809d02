"""Finite differences in one dimension."""
