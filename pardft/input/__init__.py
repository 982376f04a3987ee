"""The input keys, and the readers of TOML, pw.x inputs and structure files."""
