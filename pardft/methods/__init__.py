"""The ways of solving the Kohn-Sham equations. Each is a `Method` to the self-consistent field."""
