"""Text, CSV and plots. They are given numbers, and know nothing of problems or solvers."""
