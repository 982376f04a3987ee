"""`task = "neb"`: the path of least energy between two structures, and its barrier."""
