"""The guard: plausibility checks in the compiled tick, which stop a broken rig before there is a model.

docs/safety.md explains each check. `readings` judges each sensor by its own past, `answers` sets the
sensors against the drive, and `holding` follows the input that holds a reference once there is a model.
"""
