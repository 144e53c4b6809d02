"""Evidence that the solvers are right: the papers' tables, known answers and benchmarks. Run from the checkout."""
