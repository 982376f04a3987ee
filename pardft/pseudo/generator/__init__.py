"""Making pseudopotentials from the all-electron atom, and testing them against it."""
