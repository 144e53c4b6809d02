"""Where the nodes of a grid go: how far each axis reaches, and the spacing along it."""
