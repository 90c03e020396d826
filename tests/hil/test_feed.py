"""Who may read the live feed."""

import contextlib
import json
import stat
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

import hil as api
from firmware_bridge import access
from hil.loop import feed
from hil.loop.bench import Rows
from tests.bench import RIG

ROW = Rows(SimpleNamespace(), {"t": np.array([0.5])}, {})


@pytest.fixture(autouse=True)
def own_addresses(ipc, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(Path(ipc.removeprefix("ipc://")).parent))
    monkeypatch.setattr(feed, "PORT", 0)


def opened(address, keys=None):
    return contextlib.closing(feed.Feed(address, api.Rig.from_text(RIG), keys))


def readers(publisher, keys):
    """Whether a subscriber with `keys` gets a sample, and whether a plain one has by then."""
    with zmq.Context() as context, context.socket(zmq.SUB) as plain:
        plain.linger = 0
        plain.subscribe(b"")
        plain.connect(publisher.address)
        with access.connect(context, zmq.SUB, publisher.address, 1000, keys) as holder:
            holder.subscribe(b"")
            heard = []
            for _ in range(3000):
                publisher(ROW, [])
                heard += [json.loads(holder.recv())] if holder.poll(10) else []
                if len(heard) > 200:
                    break
            return heard[-1:] == [{"t": 0.5}], bool(plain.poll(200))


def test_by_default_it_is_a_socket_that_only_its_owner_can_open():
    with opened("on") as publisher:
        socket = Path(publisher.address.removeprefix("ipc://"))
        assert [stat.S_IMODE(path.stat().st_mode) for path in (socket, socket.parent)] == [0o600, 0o700]
        assert readers(publisher, None) == (True, True) and not publisher.warnings


@pytest.mark.parametrize("address", ["on", "tcp://127.0.0.1:0"])
@pytest.mark.parametrize("by_variable", [True, False])
def test_keys_keep_out_whoever_lacks_them(tmp_path, monkeypatch, address, by_variable):
    keys = api.make_keys(tmp_path / "keys").path
    if by_variable:
        monkeypatch.setenv("HIL_KEYS", str(keys))
    with opened(address, None if by_variable else keys) as publisher:
        assert readers(publisher, keys) == (True, False) and not publisher.warnings


def test_run_warns_of_an_open_feed_and_takes_keys(rig, controller, tmp_path):
    options = {"duration_s": 0.1, "fast": True, "feed": "tcp://127.0.0.1:0", "overwrite": True}
    assert "Any user" in api.run(rig, controller, tmp_path / "run.arrow", **options).warnings[-1]
    keys = api.make_keys(tmp_path / "keys").path
    assert "Any user" not in str(
        api.run(rig, controller, tmp_path / "run.arrow", keys=keys, **options).warnings
    )
