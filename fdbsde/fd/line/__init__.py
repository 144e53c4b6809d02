"""The stepper in one dimension: implicit steps, with Newton's method for the driver and an exact obstacle."""
