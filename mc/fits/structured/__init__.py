"""A sum of splines that follows the structure of the problem's formulas."""
