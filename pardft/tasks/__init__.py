"""One thin task in each module: it orders the work, and reports what the layers below have computed."""
