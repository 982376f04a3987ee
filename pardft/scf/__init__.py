"""The self-consistent field: the problem, the eigensolver, occupations, mixing, and the loop that joins them."""
