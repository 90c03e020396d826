"""The rig file: one validated TOML description of a bench."""

from hil.rig.file import Rig, load_rig

__all__ = ["Rig", "load_rig"]
