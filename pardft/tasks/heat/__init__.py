"""`task = "heat"`: the lifetimes of phonons, the lattice's thermal conductivity, and its expansion."""
