"""A simulated plant with its sensors and actuators: what the twin and the plants of `validate` share."""

import ctypes
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from controllers.arrays import Array
from controllers.model.system import System
from firmware_bridge.links.base import HEADER, Driver, PlantInfo
from hil.rig import Rig
from hil.rig.twin_section import TwinSection
from hil.simulation import physics
from hil.simulation.integrator import Equations


class Simulator:
    """`equations` with the rig's names and rate, behind the sensors and actuators that `setup` describes.

    `parameters` holds the numbers that the equations read, and may be written to.
    """

    def __init__(
        self, rig: Rig, setup: TwinSection, equations: Equations, parameters: ArrayLike, seed: int
    ) -> None:
        system = rig.system
        states = setup.states(system)
        self.info = PlantInfo(
            channels=rig.plant.states + rig.plant.outputs if setup.measured is None else setup.measured,
            inputs=system.inputs,
            rate_hz=system.rate_hz,
            limits=rig.limits,
            has_derivative=setup.send_derivative,
            lock_step=True,
        )
        self.record = np.zeros(1, physics.TWIN)
        self.address: int = self.record.ctypes.data
        self.parameters = np.array(parameters, dtype=float)
        self.put_back = np.zeros(1, np.int64)
        """Set to 1 to have the plant put back at its initial state, as a hand would between bursts."""
        self._initial = np.array(_ordered(setup.initial, states))
        self._signals = np.concatenate([self._initial, np.zeros(len(system.outputs))])
        self._slope = np.zeros(len(states))
        self._sample = np.zeros(self.info.sample_size)
        self._random = np.random.PCG64(seed)

        compiled = equations.compile()
        self._fill(
            advance=compiled.advance.address,
            outputs=compiled.outputs.address,
            next_uniform=ctypes.cast(self._random.ctypes.next_double, ctypes.c_void_p).value or 0,
            random_state=self._random.ctypes.state_address,
            put_back=self.put_back.ctypes.data,
            parameters=self.parameters.ctypes.data,
            initial=self._initial.ctypes.data,
            x=self._signals.ctypes.data,
            slope=self._slope.ctypes.data,
            armed=True,
            states=len(states),
            signals=len(self._signals),
            rate_hz=system.rate_hz,
        )
        self._fill_sensors(setup, system)
        self._fill_actuators(setup, system, rig.safe_input)

    @property
    def state(self) -> Array:
        """The true states and then the hidden ones, as a view that may be written to."""
        return self._signals[: len(self._initial)]

    def driver(self) -> Driver:
        """How the tick reaches it, with no waiting."""
        return Driver(physics.read.address, physics.write.address, self.address)

    def measure(self) -> Array:
        """What the sensors read now, in the order of `info.channels`."""
        physics.read.ctypes(self.address, _doubles(self._sample))
        return self._sample[HEADER : HEADER + len(self.info.channels)].copy()

    def step(self, u: ArrayLike) -> tuple[Array, Array | None]:
        """Hold `u` for one period. Returns the input really applied, and the derivatives as it began."""
        command = np.array(u, dtype=float).reshape(len(self.info.inputs))
        physics.write.ctypes(self.address, _doubles(command), _doubles(self._sample))
        count = len(self.info.channels)
        slopes = self._sample[HEADER + count : HEADER + 2 * count].copy()
        return self._sample[HEADER + 2 * count :].copy(), slopes if self.info.has_derivative else None

    def reseed(self, seed: int) -> None:
        self._random.state = np.random.PCG64(seed).state

    def restart(self, state: ArrayLike, u: ArrayLike) -> None:
        """Begin again at time zero from `state`, with `u` as the input so far."""
        self.state[:], self._delay_line[:] = state, u
        self._fill(steps=0, acting=self._delay_line[0].tolist())

    def keep_trace(self, rows: int) -> Array:
        """A ring that takes the true states and outputs at each tick."""
        self._trace = np.zeros((rows, len(self._signals)))
        self._fill(trace=self._trace.ctypes.data, trace_rows=rows)
        return self._trace

    def rewind_trace(self) -> None:
        """Have the next tick go into the first row of the trace."""
        self.record["trace_from"] = self.record["steps"]

    def set_sensor_flaws(self, noise: Mapping[str, float], steps: Mapping[str, float]) -> None:
        """Give the sensors white noise of these standard deviations, and quantisation in these steps."""
        self._fill(noise=_ordered(noise, self.info.channels), resolution=_ordered(steps, self.info.channels))

    def _fill(self, **fields: float | Sequence[float]) -> None:
        for name, value in fields.items():
            if isinstance(value, Sequence):
                self.record[name][0, : len(value)] = value
            else:
                self.record[name] = value

    def _fill_sensors(self, setup: TwinSection, system: System) -> None:
        channels, signals = self.info.channels, setup.states(system) + system.outputs
        self.set_sensor_flaws(setup.noise, setup.quantisation)
        self._fill(
            channels=len(channels),
            signal_of=[signals.index(name) for name in channels],
            wraps=[name in system.angles for name in channels],
            sends_slope=setup.send_derivative,
            slope_noise=_ordered(setup.derivative_noise, channels),
        )

    def _fill_actuators(self, setup: TwinSection, system: System, safe: Sequence[float]) -> None:
        low, high = np.array([setup.saturation.get(u, (-math.inf, math.inf)) for u in system.inputs]).T
        ticks, fraction = divmod(round(setup.dead_time_s * system.rate_hz, 9), 1.0)
        self._delay_line = np.tile(np.clip(safe, low, high), (int(ticks) + 2, 1))
        self._fill(
            inputs=len(system.inputs),
            low=low.tolist(),
            high=high.tolist(),
            safe=safe,
            delay_ticks=ticks,
            delay_fraction=fraction,
            delay_line=self._delay_line.ctypes.data,
        )


def _ordered(values: Mapping[str, float], names: Sequence[str]) -> list[float]:
    return [values.get(name, 0.0) for name in names]


def _doubles(array: Array) -> ctypes.c_double:
    return ctypes.c_double.from_buffer(array)  # type: ignore[arg-type]  # ctypes passes it by reference
