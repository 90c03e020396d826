"""Excitation signals, computed before the loop starts."""

import math
from collections.abc import Callable

import numpy as np

from controllers.arrays import Array
from hil.errors import InputError
from hil.rig import Rig
from hil.rig.experiment_section import EVERY_INPUT, ExperimentSection

MAX_ROWS = 2**21  # a longer experiment repeats the table
TONES = 40


def center(rig: Rig, closed_loop: bool) -> Array:
    """The input around which to excite: as given, or else the safe input if there is room around it."""

    def default(name: str, safe: float) -> float:
        low, high = rig.limits_of(name)
        on_a_limit = safe in (low, high) and math.isfinite(high - low)
        return (low + high) / 2 if on_a_limit and not closed_loop else safe

    given = rig.experiment.center
    pairs = zip(rig.plant.inputs, rig.safe_input, strict=True)
    return np.array([given.get(name, given.get(EVERY_INPUT, default(name, safe))) for name, safe in pairs])


def amplitude(rig: Rig, around: Array, closed_loop: bool, simulated: bool) -> Array:
    """Each input's peak excitation: as given, or half the room to its limits (a fifth under feedback)."""
    given, peaks = rig.experiment.amplitude, []
    for name, middle in zip(rig.plant.inputs, around, strict=True):
        low, high = rig.limits_of(name)
        room = (high - low) / 2 if closed_loop else min(high - middle, middle - low)
        peak = given.get(name, given.get(EVERY_INPUT))
        if peak is None and math.isinf(room) and not simulated:
            raise InputError(
                f"{rig.path}: nothing says how hard {name!r} may be driven. "
                f"Add {name} = [low, high] under [limits], or amplitude under [experiment]."
            )
        if peak is None:
            peak = 1.0 if math.isinf(room) else max(room, 0.0) * (0.2 if closed_loop else 0.5)
        if peak > room + 1e-12 * abs(room):
            raise InputError(
                f"{rig.path}: experiment.amplitude: {middle:g} ± {peak:g} leaves the limits of {name!r}, "
                f"[{low:g}, {high:g}]. Lower it, or move experiment.center."
            )
        peaks.append(peak)
    return np.array(peaks)


def table(experiment: ExperimentSection, peaks: Array, rate_hz: float, duration_s: float, seed: int) -> Array:
    """A row a tick and a column an input, each within ± its peak. The inputs are independent."""
    rows = min(max(round(duration_s * rate_hz), 2), MAX_ROWS)
    span_s = rows / rate_hz
    lowest_hz = min(1 / span_s, rate_hz / 40)
    band_hz = experiment.band_hz or (lowest_hz, rate_hz / 10)
    hold_s = experiment.hold_s or span_s / 100
    t_s = np.arange(rows) / rate_hz
    step = np.arange(rows) // max(round(hold_s * rate_hz), 1)
    rng = np.random.default_rng(seed)
    shapes: dict[str, Callable[[int], Array]] = {
        "multisine": lambda _: _multisine(t_s, band_hz, rng),
        "chirp": lambda index: np.roll(_chirp(t_s, band_hz), index * rows // len(peaks)),
        "prbs": lambda _: _prbs(step[-1] + 1, rng)[step],
        "steps": lambda _: rng.uniform(-1, 1, step[-1] + 1)[step],
    }
    return np.column_stack([peak * shapes[experiment.signal](i) for i, peak in enumerate(peaks)])


def _multisine(t_s: Array, band_hz: tuple[float, float], rng: np.random.Generator) -> Array:
    # Even on a log scale, since nothing is known of where the plant's modes lie.
    total = np.zeros_like(t_s)
    for frequency_hz in np.geomspace(*band_hz, TONES):
        total += np.sin(2 * np.pi * (frequency_hz * t_s + rng.random()))
    return total / np.abs(total).max()


def _chirp(t_s: Array, band_hz: tuple[float, float]) -> Array:
    from scipy.signal import chirp

    return np.asarray(chirp(t_s, band_hz[0], t_s[-1], band_hz[1], method="logarithmic", phi=-90))


def _prbs(length: int, rng: np.random.Generator) -> Array:
    from scipy.signal import max_len_seq

    # A register far longer than the experiment, so that each input gets its own stretch of the sequence.
    state = np.append(rng.integers(0, 2, 30), 1)
    return np.asarray(2.0 * max_len_seq(31, state=state, length=int(length))[0] - 1.0)
