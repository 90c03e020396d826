"""What a log holds beside its rows."""

from typing import Any

Event = dict[str, Any]
"""It has a time `t`, a `kind` and a `message`. docs/log-files.md lists the kinds."""
