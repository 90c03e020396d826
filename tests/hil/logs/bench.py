"""One clean experiment, the rig that it came from, and ways to read it back."""

import numpy as np

from hil.logs.reading import open_recording
from hil.rig import Rig

NAMES = ("t", "theta", "u")
RIG = """
[plant]
states = ["theta", "omega"]
inputs = ["u"]
rate_hz = 100
derivative_of = { omega = "theta" }
[design]
dictionary = ["sin(theta)"]
region = { theta = [-1.5, 1.5] }
beta = 3.0
[log]
"""
BY_POSITION = "columns = { t = 1, theta = 2, u = 3 }"


def _experiment(rows=600):
    """A pendulum, to five decimals as a sketch would print it."""
    u = np.repeat(np.random.default_rng(1).uniform(-3, 3, rows // 20), 20).round(5)
    theta, omega, angles = 0.2, 0.0, []
    for torque in u:
        angles.append(theta)
        for _ in range(20):
            omega += 2.5e-4 * (-20 * np.sin(theta) - 1.5 * omega + 6 * torque)
            theta += 5e-4 * omega
            omega += 2.5e-4 * (-20 * np.sin(theta) - 1.5 * omega + 6 * torque)
    return {"t": np.arange(rows) / 100, "theta": np.round(angles, 5), "u": u}


CLEAN = _experiment()
MATRIX = np.column_stack(list(CLEAN.values()))
ROWS = [f"{t:.2f},{theta:.5f},{u:.5f}" for t, theta, u in MATRIX]
BODY = "\n".join(ROWS) + "\n"
CSV = "t,theta,u\n" + BODY


def rig(log=""):
    return Rig.from_text(RIG + log)


def save(folder, content, name="log.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(path, log=""):
    """The columns that synthesis gets, and the reader's notes as one text."""
    recording = open_recording(path, log if isinstance(log, Rig) else rig(log))
    chunks = list(recording.chunks())
    columns = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in recording.columns}
    return columns, "\n".join(recording.notes)


def assert_clean(columns, rows=slice(None), within=0.0):
    assert set(columns) == set(NAMES)
    for name in NAMES:
        np.testing.assert_allclose(columns[name], CLEAN[name][rows], rtol=0, atol=within, err_msg=name)
