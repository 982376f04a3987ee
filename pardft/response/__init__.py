"""Density-functional perturbation theory. Baroni et al., Rev. Mod. Phys. 73, 515 (2001)."""
