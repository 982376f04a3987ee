"""The log, the results, tables, plots, fields and trajectories."""
