"""`hil tune` on bench rigs and generated ones, judged on their twins by code of this file's own.

python -m benchmarks.tuning goals [SEEDS]       each bench rig, served in lock step, against its goal
python -m benchmarks.tuning further [SEEDS]     each rig of benchmarks/rigs, against the goal in its heading
python -m benchmarks.tuning generated [COUNT]   the share of generated rigs that succeed
"""

import contextlib
import math
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hil
from benchmarks import rig_generator

RIGS = Path(__file__).parents[1] / "tests" / "rigs"
# The time to settle within 5% of the largest step of the rig's schedule.
GOALS_S = {
    "servo": 0.5,
    "boost": 0.03,
    "propeller": 2.0,
    "tanks": 70.0,
    "flexible_joint": 1.2,
    "heater": 100.0,
    "helicopter": 3.0,
    "rotary_pendulum": 2.5,
    "levitation": 0.6,
    "ball_and_beam": 8.0,
}
FURTHER_RIGS = Path(__file__).parent / "rigs"
MOST_OVERSHOOT = 0.2


def further(name):
    """A rig of FURTHER_RIGS, and its goal."""
    rig = hil.load_rig(FURTHER_RIGS / f"{name}.toml")
    return rig, float(re.search(r"Goal: settle in (\S+) s", rig.text)[1])


def schedule_s(rig):
    """Until the last step has had as long as the shortest."""
    times_s = sorted({time_s for steps in rig.run.schedule.values() for time_s, _ in steps})
    return times_s[-1] + min(np.diff(times_s))


def step_figures(rig, log):
    """The worst settling time and overshoot over the rig's schedule."""
    t, settling_s, overshoot = log["t"] - log["t"][0], 0.0, 0.0
    changes_s = sorted({time_s for steps in rig.run.schedule.values() for time_s, _ in steps})
    for name, steps in rig.run.schedule.items():
        sizes = np.diff([value for _, value in steps], prepend=log[name][0])
        largest = np.abs(sizes).max()
        for (start_s, value), size in zip(steps, sizes, strict=True):
            end_s = next((later_s for later_s in changes_s if later_s > start_s), t[-1])
            held = (t >= start_s) & (t < end_s)
            error = log[name][held] - value
            outside_s = t[held][np.abs(error) > 0.05 * largest].max(initial=start_s) - start_s
            settling_s = max(settling_s, outside_s if outside_s < 0.9 * (end_s - start_s) else math.inf)
            if abs(size) > 0.2 * largest:
                overshoot = max(overshoot, (error / size).max())
    return settling_s, overshoot


def run_log(rig, controller, folder, duration_s, references=None):
    path = Path(folder) / "run.arrow"
    hil.run(rig, controller, path, duration_s=duration_s, references=references, fast=True, overwrite=True)
    return hil.read_log(path).columns


@contextlib.contextmanager
def served(rig):
    """The address of the rig's twin, in lock step in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        address, path = f"ipc://{folder}/plant", rig.save(Path(folder, "rig.toml"))
        command = [sys.executable, "-m", "hil", "twin", path, "--serve", address, "--lock-step"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
            try:
                server.stdout.readline()
                yield address
            finally:
                server.kill()


def attempt(rig, goal_s, seed, folder, on_a_wire=False):
    """Whether tuning met the goal, and a line that says how it went."""
    began_s = time.process_time()
    try:
        with served(rig.updated(twin={"seed": seed})) if on_a_wire else contextlib.nullcontext() as link:
            tuned = hil.tune(rig, folder, link=link, fast=not link, seed=seed)
        computing_s = time.process_time() - began_s
        log = run_log(
            rig.updated(twin={"seed": seed + 1000}), tuned.controller, folder / "runs", schedule_s(rig)
        )
    except (hil.NoCertificate, hil.SafetyTrip, hil.LinkError, hil.InputError) as error:
        return False, f"{type(error).__name__}: {str(error)[:300]}"
    settling_s, overshoot = step_figures(rig, log)
    proved = "proved" if tuned.controller.margins.proved else "checked at points"
    return settling_s <= goal_s and overshoot <= MOST_OVERSHOOT, (
        f"settles in {settling_s:.3g} s of {goal_s:.3g}, overshoot {overshoot:.0%}, {proved}, "
        f"{tuned.rig_time_s:.3g} s of rig time, {computing_s:.0f} s of computing"
    )


def campaign(cases, on_a_wire=False):
    met = []
    for label, rig, goal_s, seed in cases:
        with tempfile.TemporaryDirectory() as folder:
            good, line = attempt(rig, goal_s, seed, Path(folder), on_a_wire)
        met.append(good)
        print(f"{'met ' if good else 'MISS'} {label} {seed}: {line}", flush=True)
    print(f"{sum(met)} of {len(met)} met")


def main(kind, count=None, first=0):
    seeds = range(int(first), int(first) + int(count or {"goals": 10, "further": 2}.get(kind, 110)))
    if kind == "goals":
        cases = ((n, hil.load_rig(RIGS / f"{n}.toml"), GOALS_S[n], seed) for seed in seeds for n in GOALS_S)
        campaign(cases, on_a_wire=True)
    elif kind == "further":
        names = sorted(path.stem for path in FURTHER_RIGS.glob("*.toml"))
        campaign((name, *further(name), seed) for seed in seeds for name in names)
    else:
        campaign((*rig_generator.draw(seed), seed) for seed in seeds)


if __name__ == "__main__":
    main(*sys.argv[1:])
