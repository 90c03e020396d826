"""From an unknown rig to a certified controller running on it."""
