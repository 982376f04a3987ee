"""Densities and potentials: their grid, their symmetry, and the Coulomb interaction."""
