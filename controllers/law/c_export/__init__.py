"""A control law as dependency-free C99."""
