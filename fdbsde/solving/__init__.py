"""What all methods share: what each supports, refinement to a tolerance, and the one kind of answer."""
