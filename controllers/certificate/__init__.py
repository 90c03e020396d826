"""A controller with its certificate: the file, the solver-free checks, and what they imply."""
