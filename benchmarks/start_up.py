"""From the command to its answer, beside the start of Python and of the libraries that it needs."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import arm

ROUNDS = 7


def wall_s(*arguments):
    began_s = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - began_s


def first_tick_s(rig, gains, log):
    """Until the log first grows past its header, which is up to 50 ms after the first tick."""
    log.unlink(missing_ok=True)
    command = [sys.executable, "-m", "hil", "run", rig, gains, "-o", log, "--duration", "0.3"]
    began_s = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while not (log.exists() and b'"kind": "start"' in log.read_bytes()):
            if process.poll() is not None:
                raise RuntimeError("hil run ended with no tick")
            time.sleep(0.005)
        return time.perf_counter() - began_s


def measure():
    with tempfile.TemporaryDirectory() as folder:
        rig, gains, log = (Path(folder, name) for name in ("arm.toml", "arm.json", "run.arrow"))
        rig.write_text(arm.rig_text(1000), encoding="utf-8")
        gains.write_text(json.dumps(arm.controller().to_json()), encoding="utf-8")
        first_tick_s(rig, gains, log)  # warms the caches
        rounds = [
            (
                wall_s("-m", "hil", "--help"),
                wall_s("-c", "pass"),
                first_tick_s(rig, gains, log),
                wall_s("-c", "import numba, pyarrow, pydantic, typer"),
            )
            for _ in range(ROUNDS)
        ]
    help_s, python_s, run_s, imports_s = map(statistics.median, zip(*rounds, strict=True))
    return [
        {
            "what": "`hil --help`",
            "ours": f"{help_s:.2f} s",
            "baseline": f"bare Python: {python_s:.2f} s",
            "target": "< 0.3 s",
            "met": help_s < 0.3,
        },
        {
            "what": "a warm `hil run`, to its first tick",
            "ours": f"{run_s:.2f} s",
            "baseline": f"importing its libraries: {imports_s:.2f} s",
            "target": "< 2 s",
            "met": run_s < 2,
        },
    ]
