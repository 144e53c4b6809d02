"""The stepper in two and three dimensions, by alternating directions."""
