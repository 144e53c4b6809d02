"""Where the nodes of a grid go: its coordinates, how far each axis reaches, and the spacing along it."""
