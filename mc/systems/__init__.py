"""The method `regression` for systems of equations: modes, choices on dates and coupled equations."""
