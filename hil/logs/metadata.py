"""What our logs and their exports say of themselves. None of it is trusted to be well formed."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.logs.table import quoted
from hil.logs.writer import FORMAT_VERSION


def listed(metadata: Mapping[str, str], key: str) -> list[str]:
    """A list of names in a log's metadata; empty if there is none."""
    try:
        return [str(name) for name in json.loads(metadata.get(key, "[]"))]
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"the log's metadata are damaged: {key} is not a list of names.") from None


def check_version(path: Path, metadata: Mapping[str, str]) -> None:
    version = metadata.get("format_version")
    # Another tool may have a format_version of its own.
    if version is not None and version != str(FORMAT_VERSION) and "rig" in metadata:
        raise InputError(
            f"{path} is in log format {quoted(version)}, and this version reads format {FORMAT_VERSION}. "
            "Upgrade it, or have the version that wrote the log export it as CSV."
        )


def parse_events(text: str | bytes | None) -> list[dict[str, Any]]:
    """Those that are well formed."""
    try:
        events = json.loads(text or "[]")
    except (ValueError, RecursionError):
        return []
    return [
        {**event, "kind": str(event.get("kind", "")), "message": str(event.get("message", ""))}
        for event in (events if isinstance(events, list) else [])
        if isinstance(event, dict) and isinstance(event.get("t"), int | float) and abs(event["t"]) < 1e100
    ]
