"""Lateness at 1 kHz with logging on, beside a time.sleep loop and cyclictest, all at one priority."""

import re
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import hil
from benchmarks import arm
from hil.loop.realtime import FIFO_PRIORITY, punctual

PERIOD_US = 1000
TICKS = 2000
ROUNDS = 10
HISTOGRAM_US = 20_000


def ours(folder):
    log = Path(folder, "run.arrow")
    rig = hil.Rig.from_text(arm.rig_text(1e6 / PERIOD_US))
    result = hil.run(rig, arm.controller(), log, duration_s=TICKS * PERIOD_US * 1e-6, overwrite=True)
    return hil.read_log(log).columns["lateness_us"], result.loop.privileges


def sleep_loop():
    late_us = np.zeros(TICKS)
    with punctual():
        deadline_ns = time.monotonic_ns()
        for tick in range(TICKS):
            deadline_ns += PERIOD_US * 1000
            time.sleep(max(deadline_ns - time.monotonic_ns(), 0) * 1e-9)
            late_us[tick] = (time.monotonic_ns() - deadline_ns) * 1e-3
            deadline_ns += int(late_us[tick] // PERIOD_US) * PERIOD_US * 1000
    return late_us


def cyclictest(privileges):
    command = ["cyclictest", "-q", f"-i{PERIOD_US}", f"-l{TICKS}", f"-h{HISTOGRAM_US}"]
    command += [] if privileges.cores_awake else ["--default-system"]
    command += [f"-p{FIFO_PRIORITY}"] if privileges.fifo else ["--policy=other"]
    command += ["-m"] * privileges.memory_locked + ([] if privileges.cpu is None else [f"-a{privileges.cpu}"])
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    bins = np.array(re.findall(r"^(\d+)\s+(\d+)", printed, re.MULTILINE), dtype=int)
    return np.append(np.repeat(*bins.T), [HISTOGRAM_US] * (TICKS - bins[:, 1].sum()))


def measure():
    late = {"ours": [], "sleep": [], "cyclictest": []}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(ROUNDS):
            late_us, privileges = ours(folder)
            late["ours"].append(late_us)
            with ThreadPoolExecutor(1) as thread:  # a thread keeps the priority that it was given
                late["sleep"].append(thread.submit(sleep_loop).result())
            if shutil.which("cyclictest"):
                late["cyclictest"].append(cyclictest(privileges))
    p50, p99 = ({k: np.percentile(np.concatenate(v), q) for k, v in late.items() if v} for q in (50, 99))

    def line(name, figures, baseline, label, share, target):
        return {
            "what": f"lateness at 1 kHz, {name} ({privileges.summary()})",
            "ours": f"{figures['ours']:.2f} µs",
            "baseline": f"{label}: {figures[baseline]:.0f} µs"
            if baseline in figures
            else f"{label} is missing",
            "target": target,
            "met": bool(figures["ours"] <= share * figures.get(baseline, np.nan)),
        }

    return [
        line("p50", p50, "sleep", "`time.sleep`", 1 / 20, "≤ 1/20"),
        line("p99", p99, "sleep", "`time.sleep`", 1 / 3, "≤ 1/3"),
        line("p99", p99, "cyclictest", "cyclictest", 1, "no worse"),
    ]
