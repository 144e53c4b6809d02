"""The command's exit statuses."""

DISAGREEMENT, BAD_INPUT, NOT_SOLVED, INTERRUPTED = 1, 2, 3, 130
