"""Inputs, results and checkpoints."""
