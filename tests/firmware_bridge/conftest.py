import json
import subprocess
import tempfile
from pathlib import Path

import pytest

from hil.acquisition import acquire
from hil.connect import make_link
from hil.rig import Rig
from hil.synthesis import synth
from tests.firmware_bridge.bench import RIG, Listening, Ticker


@pytest.fixture(autouse=True)
def no_keys_from_the_environment(monkeypatch):
    monkeypatch.delenv("HIL_KEYS", raising=False)


@pytest.fixture
def rig(tmp_path):
    (tmp_path / "rig.toml").write_text(RIG)
    return tmp_path / "rig.toml"


@pytest.fixture(scope="session")
def controller(tmp_path_factory):
    folder = tmp_path_factory.mktemp("controller")
    acquire(Rig.from_text(RIG), folder / "log.arrow", fast=True)
    synth(Rig.from_text(RIG), folder / "log.arrow", folder / "ctrl.json")
    return folder / "ctrl.json"


@pytest.fixture
def ipc():
    with tempfile.TemporaryDirectory() as folder:  # tmp_path can be too long for a socket
        yield f"ipc://{folder}/plant"


@pytest.fixture
def listen(spawn):
    """Start Python with these arguments, and wait for its first line."""
    return lambda *arguments: Listening(spawn(*arguments, stderr=subprocess.STDOUT))


@pytest.fixture
def board(listen):
    """Start board.py with these faults. `.first` is its port."""
    return lambda **faults: listen(Path(__file__).with_name("board.py"), json.dumps(faults))


@pytest.fixture
def twin(listen):
    """Start `hil twin`. `.address` is where it listens."""

    def start(rig, address, *options):
        served = listen("-m", "hil", "twin", rig, "--serve", address, "--json", *options)
        served.address = json.loads(served.first)["address"]
        return served

    return start


@pytest.fixture
def ticker():
    """Open a link to an address, to be ticked by hand."""
    links = []

    def start(address, text=RIG):
        links.append(make_link(Rig.from_text(text), address))
        return Ticker(links[-1])

    yield start
    for link in links:
        link.close()


@pytest.fixture(params=["compiled", "portable"])
def either_path(request, monkeypatch):
    monkeypatch.setenv("HIL_PORTABLE", str(int(request.param == "portable")))
