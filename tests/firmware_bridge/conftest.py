import json
from pathlib import Path

import pytest

from hil.connect import make_link
from hil.rig import Rig
from tests.bench import RIG, Ticker


@pytest.fixture
def board(listen):
    """Start board.py with these faults. `.first` is its port."""
    return lambda **faults: listen(Path(__file__).with_name("board.py"), json.dumps(faults))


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
