"""Systems of equations on one binomial walk: further equations, and modes that leave the model alone.

Values have the shape (components, modes, nodes), and Z has the axes of the Brownian motion in front of those.
"""
