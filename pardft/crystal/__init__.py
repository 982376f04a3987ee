"""Cells, symmetry and k-points."""
