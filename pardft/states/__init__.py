"""Bloch states at any k-point of a converged ground state, and their velocities."""
