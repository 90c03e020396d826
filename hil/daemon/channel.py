"""What both ends of the control socket agree on: where it is, and how a message is written."""

import json
import os
import tempfile
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.strict_json import dumps

VERSION = 1
MAX_BYTES = 4_000_000
ADDRESS_VARIABLE = "HIL_DAEMON"
DEFAULT_FEED = "tcp://127.0.0.1:9872"  # where PlotJuggler looks first


def control_address(given: str | None = None) -> str:
    """`given`, or else $HIL_DAEMON, or else a socket in a folder that only this user can enter."""
    return given or os.environ.get(ADDRESS_VARIABLE) or f"ipc://{_private_folder() / 'control'}"


def _private_folder() -> Path:
    if not hasattr(os, "getuid"):
        raise InputError(f"this system has no private socket. Set {ADDRESS_VARIABLE}=tcp://127.0.0.1:PORT.")
    user = os.getuid()
    # A login sets the variable and cron does not. Both must find the same daemon.
    runtime = Path(os.environ.get("XDG_RUNTIME_DIR") or f"/run/user/{user}")
    usable = runtime.is_dir() and runtime.stat().st_uid == user
    folder = runtime / "contraction-hil" if usable else Path(tempfile.gettempdir(), f"contraction-hil-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != user or found.st_mode & 0o077:
        raise InputError(f"{folder} is not yours alone. Remove it, or choose an address with --daemon.")
    return folder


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
