"""The spherical all-electron atom."""
