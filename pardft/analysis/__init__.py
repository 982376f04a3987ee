"""Physics after the self-consistent field, as plain functions of states."""
