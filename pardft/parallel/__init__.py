"""The process grid, collectives, and stopping or failing together. Nothing else imports mpi4py."""
