"""What both ends of the control socket agree on: where it is, and how a message is written."""

import json
import os
import socket
from typing import Any, NoReturn

from controllers.printing import printable
from hil.errors import EXPECTED, InputError
from hil.loop.running import ADDRESS_VARIABLE, is_relative, private_folder, running_loops
from hil.strict_json import dumps

VERSION = 1
MAX_BYTES = 4_000_000


def control_address(given: str | None = None) -> str:
    """`given`, or else $HIL_DAEMON, or else a socket in a folder that only this user can enter."""
    if address := given or os.environ.get(ADDRESS_VARIABLE):
        return address
    if not hasattr(os, "getuid"):
        raise InputError(f"this system has no private socket. Set {ADDRESS_VARIABLE}=tcp://127.0.0.1:PORT.")
    return f"ipc://{private_folder() / 'control'}"


def find_daemon(given: str | None = None) -> str:
    """As `control_address`, for a client. A relative path means the daemon that was started with it."""
    address = control_address(given)
    if is_relative(address) and not may_be_listening(address):
        found = [loop.full_address for loop in running_loops() if loop.address == address]
        if len(found) == 1 and found[0]:
            return found[0]
    return address


def may_be_listening(address: str) -> bool:
    """False if it is plain at once that nothing is: an ipc path with no file, or one that a crash left."""
    if not address.startswith("ipc://") or not hasattr(socket, "AF_UNIX"):
        return True
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(0.2)
        try:
            probe.connect(address.removeprefix("ipc://"))
        except OSError as error:
            return not isinstance(error, FileNotFoundError | ConnectionRefusedError)
    return True


def encode(fields: dict[str, Any]) -> bytes:
    message = dumps({"version": VERSION, **fields}).encode()
    if len(message) > MAX_BYTES:
        raise InputError(f"a message to or from the daemon may have at most {MAX_BYTES // 10**6} MB.")
    return message


def decode(message: bytes) -> dict[str, Any]:
    """The fields of a message of this version. Raises InputError."""
    try:
        fields = json.loads(message)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise InputError("the message is not a JSON object. See docs/daemon.md.")
    if (theirs := fields.pop("version", None)) != VERSION:
        raise InputError(
            f"one end speaks control version {theirs!r:.20} and the other {VERSION}. Install the same "
            "contraction-hil at both ends, and restart the daemon."
        )
    return fields


def failure_fields(error: Exception) -> dict[str, Any]:
    """An expected failure as a reply, for `raise_failure` at the other end."""
    return {"error": str(error), "kind": type(error).__name__}


def raise_failure(reply: dict[str, Any]) -> NoReturn:
    kind = next((kind for kind in EXPECTED if kind.__name__ == reply.get("kind")), InputError)
    raise kind(printable(str(reply["error"])))
