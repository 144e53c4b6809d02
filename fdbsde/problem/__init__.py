"""What is solved: the statement of a problem, its parts, its files, and the checked equation that solvers read."""
