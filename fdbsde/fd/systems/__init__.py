"""Finite differences for systems of equations: the same meshes and steppers, for each component in each mode."""
