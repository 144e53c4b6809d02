"""Delta at the start and the sensitivities to parameters, with their errors."""
