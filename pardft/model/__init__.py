"""The physics of a calculation, before any choice of basis."""
