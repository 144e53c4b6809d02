"""How the kinks and jumps of payoffs, and the rights to stop, are put on the nodes."""
