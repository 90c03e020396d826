import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).resolve().parents[1]

# Small matrices gain nothing from threads, and the tests already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("HIL_CACHE_DIR", str(ROOT / ".hil_cache"))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public rig logs are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def configs():
    return ROOT / "configs"


@pytest.fixture
def hil(tmp_path):
    """Run the command line in a scratch folder, and check its exit status."""

    def run(*arguments, status=0, timeout_s=200, env=None):
        done = subprocess.run(
            [sys.executable, "-m", "hil", *map(str, arguments)],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=timeout_s,
            env=os.environ | (env or {}),
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def spawn(tmp_path):
    """Start Python with these arguments in a scratch folder. It is killed when the test ends."""
    started = []

    def start(*arguments, **options):
        options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        started.append(subprocess.Popen([sys.executable, *map(str, arguments)], text=True, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        for pipe in (process.stdin, process.stdout, process.stderr):
            if pipe:
                pipe.close()
