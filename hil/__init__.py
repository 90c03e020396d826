"""From an unknown rig to a certified controller running on it.

Each verb of the command line is a function here. Names are imported on first use, so that the command
line starts fast and the loop never loads the solver.
"""

import importlib
from typing import Any

_HOME_OF = {
    "Controller": "controllers.certificate.controller",
    "DaemonClient": "hil.daemon.client",
    "InputError": "hil.errors",
    "LinkError": "hil.errors",
    "LinkSetupError": "hil.errors",
    "NoCertificate": "hil.errors",
    "Rig": "hil.rig",
    "SafetyTrip": "hil.errors",
    "Twin": "hil.twin",
    "acquire": "hil.acquisition",
    "closed_loop_system": "hil.exports.python_control",
    "demo": "hil.demonstration",
    "doctor": "hil.link_check",
    "export": "hil.exports.conversion",
    "export_c": "hil.board.export",
    "firmware": "hil.board.firmware",
    "init": "hil.examples",
    "inspect": "hil.inspection",
    "latency": "hil.timing",
    "load_rig": "hil.rig",
    "make_keys": "firmware_bridge.access",
    "plant_system": "hil.exports.python_control",
    "plot_log": "hil.reports.page",
    "read_log": "hil.logs.reading",
    "report": "hil.reports.page",
    "run": "hil.control",
    "run_daemon": "hil.daemon.server",
    "serve": "firmware_bridge.plant.function",
    "synth": "hil.synthesis",
    "twin_server": "hil.serving",
    "validate": "hil.validation.trials",
    "verify": "hil.synthesis",
    "watch": "hil.daemon.dashboard",
}
__all__ = list(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'hil' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOME_OF[name]), name)


def __dir__() -> list[str]:
    return __all__
