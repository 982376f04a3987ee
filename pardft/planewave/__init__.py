"""Spheres of plane waves, slabs of real space, and the orbitals and fields that live on them."""
