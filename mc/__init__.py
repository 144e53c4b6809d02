"""Monte Carlo methods, for any dimension. They share no discretisation with the finite differences or the lattices."""
