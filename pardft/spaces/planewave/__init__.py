"""Orbitals in plane waves: bases, distributed FFTs, projectors and symmetry."""
