"""Spherical harmonics, radial transforms, simplices and automatic differentiation."""
