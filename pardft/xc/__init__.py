"""Exchange-correlation functionals, point by point. Each is written once, as an energy; the rest is derived."""
