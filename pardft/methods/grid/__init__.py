"""Pseudopotentials, with densities and potentials on an FFT grid."""
