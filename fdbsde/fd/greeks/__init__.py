"""What is taken from solved grids: u and its Greeks at any point, sensitivities, and their errors."""
