"""The twin: a plant compiled from the rig file's equations, behind the interface that hardware uses."""

from hil.twin.model import Twin

__all__ = ["Twin"]
