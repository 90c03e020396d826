"""The tick's memory: setting it up for a rig and a plant, and reading rows back out of it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.links.base import Driver, PlantInfo
from hil.loop import tick
from hil.loop.program import Program
from hil.rig import Rig

RING_S = 10.0  # how long the disk may stall before rows are lost
RING_ROWS = (2**14, 2**18)

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Rows:
    """Consecutive ticks of one program."""

    program: Program
    columns: dict[str, Array]
    """As they go into the log."""
    errors: dict[str, Array]
    """Output minus reference, for each tracked output."""

    def __len__(self) -> int:
        return len(self.columns["t"])


def build_bench(
    rig: Rig, info: PlantInfo, driver: Driver, *, patient: bool, put_back: NDArray[np.int64] | None
) -> tick.Bench:
    """Allocate all that the tick will ever touch."""
    plant = rig.plant
    signals = plant.states + plant.outputs
    width = len(tick.ROW_HEADER) + len(signals) + len(plant.states) + 5 * len(plant.inputs)
    anchor = np.array([rig.anchor_of(name) if name in plant.angles else math.nan for name in signals])
    state = np.zeros(1, tick.STATE)
    state["last_s"] = math.inf
    return tick.Bench(
        read=driver.read,
        write=driver.write,
        context=driver.context,
        period_s=1 / plant.rate_hz,
        states=len(plant.states),
        channels=len(info.channels),
        patient=patient,
        flags=np.zeros(tick.FLAGS, np.int64),
        state=state,
        # Filled, so that no page is first touched by the tick.
        ring=np.full((int(np.clip(RING_S * plant.rate_hz, *RING_ROWS)), width), math.nan),
        sample=np.full(info.sample_size, math.nan),
        command=np.zeros(len(plant.inputs)),
        channel_of=np.array(
            [info.channels.index(x) if x in info.channels else -1 for x in signals], np.int64
        ),
        slot_of=np.array([info.inputs.index(name) for name in plant.inputs], np.int64),
        limits=np.array([rig.limits_of(name) for name in signals], dtype=float),
        anchor=anchor,
        last=anchor.copy(),
        safe=np.array(rig.safe_input),
        u=np.array(rig.safe_input),
        put_back=np.zeros(1, np.int64) if put_back is None else put_back,
    )


def name_rows(rig: Rig, info: PlantInfo, program: Program, block: Array) -> Rows:
    """Name the columns of `block`, which is rows of the ring, transposed."""
    plant = rig.plant
    unread = iter(block)

    def take(names: tuple[str, ...], room: int | None = None) -> dict[str, Array]:
        return dict(zip(names, [next(unread) for _ in range(room or len(names))], strict=False))

    header, signals, slopes = take(tick.ROW_HEADER), take(plant.states + plant.outputs), take(plant.states)
    applied, commands = take(plant.inputs), take(plant.inputs)
    references, integrals, tracked = (take(tuple(program.law.track), len(plant.inputs)) for _ in range(3))
    columns = {"t": header["t"], **signals, **applied}
    for name in plant.states:
        if info.has_derivative and name in info.channels:
            columns.setdefault(f"{name}_dot", slopes[name])
    columns |= {f"{name}_cmd": values for name, values in commands.items()}
    columns |= {f"ref_{name}": values for name, values in references.items()}
    columns |= {f"int_{name}": values for name, values in integrals.items()}
    columns |= {name: header[name] for name in ("lateness_us", "missed", "tick", "segment", "mode")}
    return Rows(program, columns, {name: tracked[name] - references[name] for name in tracked})
