"""What orbitals are expanded in."""
