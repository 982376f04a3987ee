"""Files that survive a crash: atomic writes, parallel HDF5, and records that save themselves."""
