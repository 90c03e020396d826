"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float | None], None] | None]:
    """A callback for seconds done and planned, or None where there is no terminal to draw on."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = (TextColumn(label), BarColumn(), TextColumn("{task.completed:.1f} s  (Ctrl-C stops safely)"))
    with Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False) as bar:
        task = bar.add_task(label, total=None, visible=False)

        def update(done_s: float, total_s: float | None) -> None:
            with contextlib.suppress(OSError):  # the terminal may be gone, which is no reason to fail
                bar.update(task, completed=done_s, total=total_s, visible=True, refresh=True)

        yield update
