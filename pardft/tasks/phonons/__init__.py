"""`task = "phonons"`: force constants by perturbation theory or displacements, and all that follows from them."""
