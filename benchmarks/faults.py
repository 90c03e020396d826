"""A twin whose sensors and actuators can be made to fail, under the real `hil.run` or `hil.tune`."""

import contextlib
import math
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np

import hil
from firmware_bridge.compiling import c_function, compiled
from firmware_bridge.intrinsics import call, view
from firmware_bridge.links.base import HEADER, TIME_S, Driver
from hil.simulation.physics import TWIN
from hil.simulation.twin.link import TwinLink

KINDS = (
    "none",
    "stuck sensor",
    "unplugged sensor",  # it reads zero
    "reversed sensor",
    "sensor falls off",  # it drifts back to its first reading, noise and all
    "reversed actuator",  # its two limits change places
    "dead actuator",
    "late actuator",  # which makes the loop oscillate
    "drifting sensor",  # by `value` a second
    "wild samples",  # it reads `value` for `time_s`
)
_, STUCK, UNPLUGGED, REVERSED_SENSOR, FALLS_OFF, REVERSED_ACTUATOR, DEAD, LATE, DRIFTS, WILD = range(
    len(KINDS)
)
MOST_LATE_TICKS, MOST_INPUTS, MOST_STATES = 4096, 4, 8

_WIRING = np.dtype(
    [(name, np.int64) for name in ("read", "write", "context", "loads", "load_count", "channels", "inputs")]
    + [(name, np.int64) for name in ("kind", "channel", "input", "late_ticks", "tick", "states", "bias")]
    + [(name, np.float64) for name in ("at_s", "fall_s", "first", "last", "mirror", "gain", "value")]
    + [(name, np.float64) for name in ("noise", "period_s", "full_s", "driven_s")]
    + [("x", np.int64), ("least", np.float64, MOST_STATES), ("most", np.float64, MOST_STATES)]
    + [(name, np.float64, MOST_INPUTS) for name in ("safe", "low", "high")]
    + [("line", np.float64, MOST_LATE_TICKS), ("u", np.float64, MOST_INPUTS)]
)


@dataclass(frozen=True)
class Mishap:
    """What happens to the rig. A fault strikes the first tracked output's sensor, or the first input."""

    kind: str = "none"
    at_s: float = 0.0
    signal: str | None = None
    """Another sensor or input for it to strike."""
    time_s: float = 0.0
    """The added delay of a late actuator, or the time constant of a sensor that falls off."""
    value: float = 0.0
    loads: list = field(default_factory=list)
    """Rows of a time, and then what is added to the derivative of each of the twin's states from then on."""
    gain: float = 1.0
    """Of every actuator, all along."""


@dataclass(frozen=True)
class Outcome:
    trip: str | None
    columns: dict
    events: list
    true_ranges: dict

    @property
    def end_s(self):
        return float(self.columns["t"][self.columns["mode"] == 1].max(initial=0.0))

    @property
    def warnings(self):
        return [event for event in self.events if event["kind"] == "monitor" and event["active"]]


@c_function("int32(intp, CPointer(float64))")
def _read(context, sample):
    wiring = view(context, 1, _WIRING)[0]
    status = call(wiring.read, (wiring.context, sample))
    at, since_s = HEADER + wiring.channel, sample[TIME_S] - wiring.at_s
    if wiring.tick == 0:
        wiring.first = wiring.last = sample[at]
    if since_s < 0:
        wiring.last = sample[at]
    elif wiring.kind == STUCK:
        sample[at] = wiring.last
    elif wiring.kind == UNPLUGGED:
        sample[at] = 0.0
    elif wiring.kind == REVERSED_SENSOR:
        sample[at] = -sample[at]
    elif wiring.kind == FALLS_OFF:
        noise = wiring.noise * math.sqrt(2) * math.sin(1e5 * math.sin(wiring.tick))
        sample[at] = wiring.first + (sample[at] - wiring.first) * math.exp(-since_s / wiring.fall_s) + noise
    elif wiring.kind == DRIFTS:
        sample[at] += wiring.value * since_s
    elif wiring.kind == WILD and since_s < wiring.fall_s:
        sample[at] = wiring.value
    return status


@compiled
def _record_harm(wiring, u, t_s):
    """Where the true rig has been from the fault to the trip, when it was last driven, and how hard."""
    x, full = view(wiring.x, wiring.states, np.float64), False
    for i in range(wiring.states if view(wiring.context, 1, TWIN)[0].armed else 0):
        wiring.least[i], wiring.most[i] = min(wiring.least[i], x[i]), max(wiring.most[i], x[i])
    for j in range(wiring.inputs):
        if u[j] != wiring.safe[j]:
            wiring.driven_s, full = t_s, full or not wiring.low[j] < u[j] < wiring.high[j]
    wiring.full_s += full * wiring.period_s


@c_function("int32(intp, CPointer(float64), CPointer(float64))")
def _write(context, u, sample):
    wiring = view(context, 1, _WIRING)[0]
    struck, width = wiring.input, wiring.states + 1
    for j in range(wiring.inputs):
        wiring.u[j] = u[j]
    wiring.line[wiring.tick % MOST_LATE_TICKS] = u[struck]
    if sample[TIME_S] >= wiring.at_s:
        _record_harm(wiring, u, sample[TIME_S])
        if wiring.kind == REVERSED_ACTUATOR:
            wiring.u[struck] = wiring.mirror - u[struck]
        elif wiring.kind == DEAD:
            wiring.u[struck] = 0.0
        elif wiring.kind == LATE:
            wiring.u[struck] = wiring.line[(wiring.tick - wiring.late_ticks) % MOST_LATE_TICKS]
    loads, row = view(wiring.loads, wiring.load_count * width, np.float64), 0
    while row + width < len(loads) and loads[row + width] <= sample[TIME_S]:
        row += width
    for i in range(wiring.states):
        view(wiring.bias, wiring.states, np.float64)[i] = loads[row + 1 + i]
    for j in range(wiring.inputs):
        wiring.u[j] *= wiring.gain
    status = call(wiring.write, (wiring.context, wiring.u.ctypes.data, sample))
    for j in range(wiring.inputs):  # the rig knows nothing of all this, and echoes the command
        sample[HEADER + 2 * wiring.channels + j] = u[j]
    wiring.tick += 1
    return status


@contextlib.contextmanager
def befalling(rig, track, mishap):
    """Within this block, the twin of `rig` suffers `mishap`. It gives the record of `_record_harm`."""
    inputs, sound = rig.plant.inputs, TwinLink.driver
    sensor = mishap.signal if mishap.signal in rig.plant.states else next(iter(track))
    actuator = mishap.signal if mishap.signal in inputs else inputs[0]
    loads = np.array([[0.0] * (1 + len(rig.twin.dynamics)), *mishap.loads], dtype=float)
    wiring = np.zeros(1, _WIRING)

    def driver(link):
        inner, channels = sound(link), link.twin.info.channels
        fields = {
            **vars(inner),
            "loads": loads.ctypes.data,
            "bias": link.twin.parameters.ctypes.data,
            "states": len(link.twin.state),
            "load_count": len(loads),
            "channels": len(channels),
            "inputs": len(inputs),
            "kind": KINDS.index(mishap.kind),
            "channel": channels.index(sensor),
            "input": inputs.index(actuator),
            "late_ticks": min(round(mishap.time_s * rig.plant.rate_hz), MOST_LATE_TICKS - 1),
            "at_s": mishap.at_s,
            "fall_s": mishap.time_s,
            "mirror": sum(rig.limits_of(actuator)),
            "gain": mishap.gain,
            "value": mishap.value,
            "noise": rig.twin.noise.get(sensor, 0.0),
            "period_s": 1 / rig.plant.rate_hz,
            "x": link.twin.state.ctypes.data,
            "least": math.inf,
            "most": -math.inf,
        }
        ranges = np.array([(safe, *rig.limits_of(u)) for u, safe in zip(inputs, rig.safe_input, strict=True)])
        for name, values in zip(("safe", "low", "high"), ranges.T, strict=True):
            wiring[name][0, : len(inputs)] = values
        for name, value in fields.items():
            wiring[name] = value
        return Driver(_read.address, _write.address, wiring.ctypes.data)

    with mock.patch.object(TwinLink, "driver", driver):
        yield wiring[0]


def true_ranges(rig, harm):
    """Of each state, from the fault to the trip."""
    return {name: (harm["least"][i], harm["most"][i]) for i, name in enumerate(rig.plant.states)}


def run_with(rig, controller, mishap, duration_s, **options):
    """Run `controller` on the twin, as fast as it can go."""
    trip = None
    with tempfile.TemporaryDirectory() as folder, befalling(rig, controller.track, mishap) as harm:
        path = Path(folder, "run.arrow")
        try:
            hil.run(rig, controller, path, duration_s=duration_s, fast=True, **options)
        except hil.SafetyTrip as error:
            trip = str(error)
        log = hil.read_log(path)
    return Outcome(trip, log.columns, list(log.events), true_ranges(rig, harm))
