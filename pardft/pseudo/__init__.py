"""Norm-conserving pseudopotentials: one data model, and a reader for each file format."""
