"""Davidson's eigensolver, Anderson mixing and conjugate gradients. They know no physics."""
