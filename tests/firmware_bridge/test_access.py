"""The rule is tested by its refusals, and CURVE over loopback: nothing here reaches beyond this machine."""

import contextlib
import shutil
import socket
import stat
from pathlib import Path

import pytest
import zmq

from firmware_bridge import access
from firmware_bridge.errors import LinkError, LinkSetupError
from tests.bench import with_plant_keys

TCP = "tcp://127.0.0.1:0"
BEYOND = [
    "tcp://*:5555",
    "tcp://0.0.0.0:5555",
    "tcp://[::]:5555",
    "tcp://192.0.2.1:5555",
    "tcp://eth0:5555",
    "tcp://localhost.invalid:5555",
    "tcp://127.0.0.1.invalid:5555",
]


@pytest.fixture
def no_sockets(monkeypatch):
    """So that even a broken guard could not bind or connect."""
    monkeypatch.setattr(access, "_socket", lambda *_: pytest.fail("a socket was about to be made"))


@pytest.fixture
def listener():
    with contextlib.closing(access.Listener()) as made:
        yield made


@pytest.fixture
def context():
    made = zmq.Context()
    yield made
    made.destroy(linger=0)


@pytest.mark.parametrize(
    "address", ["tcp://127.0.0.1:1", "tcp://127.8.0.3:*", "tcp://localhost:1", "tcp://[::1]:1"]
)
def test_loopback_needs_no_keys(address):
    assert access.keys_for(address) is None


@pytest.mark.parametrize("address", BEYOND)
def test_beyond_loopback_is_refused_without_keys(no_sockets, listener, context, address):
    with pytest.raises(LinkSetupError, match="needs CURVE keys"):
        listener.bind(zmq.ROUTER, address, 100)
    with pytest.raises(LinkSetupError, match="needs CURVE keys"):
        access.connect(context, zmq.DEALER, address, 100)


@pytest.mark.parametrize(
    "address",
    ["tcp://127.0.0.1:0;192.0.2.1:1", "tcp://127.0.0.1:70000", "ipc://@abstract", "ipc://" + "a" * 200],
)
def test_addresses_that_would_slip_past_the_rule(address):
    with pytest.raises(LinkSetupError):
        access.is_local(address)


@pytest.mark.parametrize(
    "content", [None, b"", b'public-key = "short"\nsecret-key = "short"', b"\xff\0public-key"]
)
def test_missing_or_damaged_keys_never_mean_no_keys(no_sockets, tmp_path, content):
    if content is not None:
        (tmp_path / "server.key_secret").write_bytes(content)
    with (
        contextlib.closing(access.Listener(tmp_path)) as keyed,
        pytest.raises(LinkSetupError, match="no key"),
    ):
        keyed.bind(zmq.ROUTER, TCP, 100)


def test_secret_keys_are_private_and_never_replaced(hil, tmp_path):
    hil("keys", "keys")
    secrets = {file: file.read_bytes() for file in (tmp_path / "keys").glob("*_secret")}
    assert [stat.S_IMODE(file.stat().st_mode) for file in secrets] == [0o600, 0o600]
    assert "already holds keys" in hil("keys", "keys", status=2).stderr
    assert all(file.read_bytes() == content for file, content in secrets.items())


@pytest.mark.realtime
def test_a_served_twin_admits_only_the_holder_of_the_client_key(twin, rig, ticker, tmp_path, monkeypatch):
    keys, stranger = access.make_keys(tmp_path / "keys").path, access.make_keys(tmp_path / "stranger").path
    shutil.copy(keys / "server.key", stranger)  # the public key is no secret
    address = twin(rig, TCP, "--keys", keys).address
    for folder in ("", stranger):
        monkeypatch.setenv("HIL_KEYS", str(folder))
        with pytest.raises(LinkError, match=r"no plant answered.*keys"):
            ticker(address, with_plant_keys("connect_timeout_s = 0.5"))
    monkeypatch.setenv("HIL_KEYS", str(keys))
    loop = ticker(address)
    loop.link.arm()
    assert loop.rows(20, 0.5)[-1, -1] == 0.5


def test_an_ipc_socket_is_its_owners_alone_and_takes_nothing_over(listener, ipc):
    file = Path(ipc.removeprefix("ipc://"))
    file.write_text("data")
    with pytest.raises(LinkSetupError, match="is not a socket"):
        listener.bind(zmq.ROUTER, ipc, 100)
    assert file.read_text() == "data"
    file.unlink()
    with socket.socket(socket.AF_UNIX) as killed:
        killed.bind(str(file))
    listener.bind(zmq.ROUTER, ipc, 100)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    with pytest.raises(LinkError, match="another program is listening"):
        listener.bind(zmq.ROUTER, ipc, 100)


def test_a_port_in_use_is_named(listener):
    address = listener.bind(zmq.ROUTER, "tcp://localhost:0", 100).last_endpoint.decode()
    with pytest.raises(LinkError, match="already in use"):
        listener.bind(zmq.ROUTER, address, 100)


def test_an_oversized_message_never_arrives(listener, context):
    inbox = listener.bind(zmq.PULL, TCP, 100)
    sender = access.connect(context, zmq.PUSH, inbox.last_endpoint.decode(), 100)
    sender.send(b"x" * 100_000)
    while not inbox.poll(50):  # it costs the sender its connection, and with it what was queued
        sender.send(b"small")
    assert inbox.recv() == b"small"
