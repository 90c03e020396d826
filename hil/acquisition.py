"""`hil acquire`: excite the plant, log it, and say whether the data are rich enough."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controllers.certificate.controller import Controller
from controllers.data.richness import Richness, assess
from hil.connect import TWIN, make_link
from hil.daemon import remote_experiment
from hil.errors import InputError
from hil.logs.reading import open_recording
from hil.logs.writer import LogWriter
from hil.loop import excitation
from hil.loop.admission import admit, check_controller, schedule_for
from hil.loop.bench import Rows
from hil.loop.events import Event
from hil.loop.foreground import LoopRecord, Progress, check_duration, check_log_path, run_to_end
from hil.loop.program import Excitation, Program, constant_law
from hil.loop.session import Session
from hil.rig import Rig, load_rig

__all__ = ["AcquireResult", "acquire"]


@dataclass(frozen=True)
class AcquireResult:
    loop: LoopRecord
    richness: Richness

    def summary(self) -> str:
        return f"{self.loop.summary()}\n{self.richness.summary()}"

    def to_json(self) -> dict[str, Any]:
        return {**self.loop.to_json(), **self.richness.to_json()}


def acquire(
    rig: Rig | str | Path,
    log: str | Path,
    *,
    link: str | None = None,
    controller: Controller | str | Path | None = None,
    duration_s: float | None = None,
    seed: int | None = None,
    daemon: str | None = None,
    fast: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> AcquireResult:
    """Run the rig file's [experiment] and log (t, x, u, ẋ), on top of `controller` if one is given.

    `seed` replaces the experiment's seed and the twin's. The other arguments, the safe input and the
    errors are those of `run`. Poor data are no error: the result says what they lack.
    If a daemon owns the link, or `daemon` gives its address, it runs the experiment: on top of its
    controller, if one is running.
    """
    rig, path = with_experiment(load_rig(rig), duration_s, seed), Path(log)
    check_log_path(path, overwrite)
    if controller is not None:
        controller = Controller.load(controller)
        check_controller(rig, controller)
    address = link or rig.plant.link
    if daemon and (fast or link):
        raise InputError("a daemon has its own link and runs in real time. Leave out --link and --fast.")
    if not fast and (daemon := daemon or remote_experiment.daemon_owning(rig, address)):
        loop = remote_experiment.acquire_through(daemon, rig, controller, path, progress)
        return AcquireResult(loop, judge_log(rig, path))
    plan = plan_excitation(rig, under_controller=controller is not None, simulated=address == TWIN)
    with Session(rig, make_link(rig, address, fast=fast)) as session:
        program = experiment_program(session, rig, plan, controller)
        loop = run_to_end(
            session,
            program,
            path,
            link=address,
            seed=rig.experiment.seed,
            overwrite=overwrite,
            progress=progress,
            sink_for=lambda writer: ExperimentLog(rig, writer),
        )
    return AcquireResult(loop, judge_log(rig, path))


def with_experiment(rig: Rig, duration_s: float | None, seed: int | None) -> Rig:
    """`rig` with another duration or seed."""
    check_duration(duration_s)
    changes: dict[str, Any] = {} if duration_s is None else {"duration_s": duration_s}
    if seed is not None:
        if not 0 <= seed < 2**63:
            raise InputError(f"the seed must be a whole number from 0 up, not {seed}.")
        changes["seed"] = seed
        if rig.twin:
            rig = rig.model_copy(update={"twin": rig.twin.model_copy(update={"seed": seed})})
    return rig.model_copy(update={"experiment": rig.experiment.model_copy(update=changes)})


def plan_excitation(rig: Rig, *, under_controller: bool, simulated: bool) -> Excitation:
    """The excitation of the rig file's experiment. Raises InputError if it does not fit the limits."""
    experiment = rig.experiment
    closed_loop = under_controller or bool(experiment.feedback)
    peaks = excitation.amplitude(rig, excitation.center(rig, closed_loop), closed_loop, simulated)
    table = excitation.table(experiment, peaks, rig.plant.rate_hz, experiment.duration_s, experiment.seed)
    burst_s = experiment.burst_s or math.inf
    return Excitation(table, experiment.duration_s, experiment.soft_limits, burst_s, experiment.rest_s)


def experiment_program(
    session: Session,
    rig: Rig,
    plan: Excitation,
    controller: Controller | None,
    *,
    schedule: NDArray[np.float64] | None = None,
    then_stop: bool = True,
) -> Program:
    """`plan` on top of a checked controller, or else of the experiment's centre and rough gains."""
    experiment = rig.experiment
    event = {"kind": "start", "message": f"acquire: {experiment.signal}", "seed": experiment.seed}
    if controller is None:
        around = excitation.center(rig, closed_loop=bool(experiment.feedback))
        law = session.compile(constant_law(rig, around.tolist(), experiment.feedback, experiment.setpoint))
    else:
        law = admit(session, controller)
        schedule = schedule_for(rig, controller, rig.run.schedule) if schedule is None else schedule
    duration_s = plan.duration_s if then_stop else None
    return Program(law, event, duration_s=duration_s, excitation=plan, schedule=schedule)


def judge_log(rig: Rig, path: Path) -> Richness:
    """Whether a log is rich enough for the rig file's dictionary."""
    return assess([open_recording(path, rig)], rig.system, rig.design.dictionary, rig.design)


class ExperimentLog:
    """A sink that writes every row, or only `experiment.samples` of them, evenly spaced in time."""

    def __init__(self, rig: Rig, writer: LogWriter) -> None:
        self._writer, self._experiment = writer, rig.experiment
        self._half_tick_s = 0.5 / rig.plant.rate_hz
        self._start_s: float | None = None
        self._last_slot = -1.0

    def __call__(self, rows: Rows | None, events: Sequence[Event]) -> None:
        samples = self._experiment.samples
        if rows is None or samples is None:
            self._writer.write(rows.columns if rows else None, events)
            return
        driven = np.flatnonzero(rows.columns["mode"] == 1)
        if self._start_s is None:
            self._start_s = rows.columns["t"][0] - self._half_tick_s
        slots = (rows.columns["t"][driven] - self._start_s) * samples // self._experiment.duration_s
        kept = driven[(np.diff(slots, prepend=self._last_slot) > 0) & (slots < samples)]
        self._last_slot = slots.max(initial=self._last_slot)
        if len(kept) or events:
            self._writer.write({name: values[kept] for name, values in rows.columns.items()}, events)
