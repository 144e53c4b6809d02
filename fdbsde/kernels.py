"""What a family needs to write compiled code: decorators, pointers, work space and formulas. It imports numba."""
