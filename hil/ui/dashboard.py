"""`hil watch` in a terminal: a daemon's signals, timing and safety state, with keys to steer and stop."""

import contextlib
import math
import sys
from collections.abc import Iterator

from rich.console import Console
from rich.live import Live
from rich.text import Text

from controllers.printing import printable
from hil.daemon.client import Answer, DaemonClient
from hil.daemon.wording import describe_state, describe_timing, describe_verdict, number
from hil.errors import InputError, SafetyTrip
from hil.ui import terminal

FRAME_S = 0.1
MARGIN = 24  # columns for a signal's name and scale
_STYLES = {
    "running": "black on green",
    "acquiring": "black on cyan",
    "tuning": "black on cyan",
    "idle": "reverse",
}


def show_dashboard(client: DaemonClient, span_s: float) -> None:
    """Until q is pressed. With no terminal, print one frame."""
    console, board = Console(), Dashboard(client, span_s)
    frame = board.frame(*console.size)
    if not (console.is_terminal and sys.stdin.isatty()):
        console.print(frame, no_wrap=True)
        return
    live = Live(frame, console=console, screen=True, auto_refresh=False)
    with terminal.keyboard() as pressed, live, contextlib.suppress(KeyboardInterrupt):
        while board.press(pressed(FRAME_S)):
            live.update(board.frame(*console.size), refresh=True)


class Dashboard:
    def __init__(self, client: DaemonClient, span_s: float) -> None:
        self._client, self._span_s = client, span_s
        self._status = client.status()
        self._chosen, self._step_factor, self._notice = 0, 1.0, ""

    def press(self, keys: str) -> bool:
        """Act on keys. Returns whether to go on."""
        try:
            if set(keys) & set(" sS"):  # before whatever else was typed
                self._notice = self._client.stop().summary()
                return "q" not in keys
            self._chosen += keys.count("\t")
            self._step_factor *= 10.0 ** (keys.count("]") - keys.count("["))
            steps = keys.count("+") + keys.count("=") - keys.count("-")
            if steps and (name := self._output):
                wanted = self._status["references"][name] + steps * self._step(name)
                self._notice = self._client.set({name: round(wanted, 12)}).summary()
        except (InputError, SafetyTrip) as refusal:
            self._notice = f"Refused: {refusal}"
        return "q" not in keys

    def frame(self, width: int, height: int) -> Text:
        columns = min(max(width - MARGIN, 4), 500)
        self._status = status = self._client.ask("recent", span_s=self._span_s, buckets=2 * columns)
        banner = Text(printable(f" {describe_state(status.fields)} ".ljust(width)))
        banner.stylize(f"bold {_STYLES.get(status['state'], 'white on red')}")
        head = [banner, Text(describe_timing(status.fields))]
        if verdict := describe_verdict(status.fields):
            head.insert(
                0, Text(printable(verdict), "bold" if status["verdict"] == "certified" else "bold yellow")
            )
        last = status["events"][-1] if status["events"] else None
        event = f"{last['t']:.1f} s: {last['message']}" if last else ""
        foot = [
            Text(f"{'':{MARGIN}}{f'-{self._span_s:g} s':{columns - 3}}now", "dim"),
            Text(printable(event), "dim"),
            Text(printable(" ".join(status["warnings"][:1])).replace("\n", " "), "bold yellow"),
            Text(printable(self._notice).partition("\n")[0], "yellow"),
            Text(printable(self._help()), "bold"),
        ]
        room = max(height - len(head) - len(foot), 1)
        names = list(status["values"])[-room:]  # the inputs come last, and matter most
        lines = min(room // len(names), 8)
        plots = [line for name in names for line in _strip(status, name, lines, columns)]
        frame = Text("\n").join([*head, *plots, *foot])
        frame.no_wrap, frame.overflow = True, "ellipsis"
        return frame

    @property
    def _output(self) -> str | None:
        outputs = list(self._status["references"])
        return outputs[self._chosen % len(outputs)] if outputs else None

    def _step(self, output: str) -> float:
        """A power of ten: a few per cent of the output's range, or else of its reference."""
        low, high = self._status["limits"].get(output, (None, None))
        size = abs(self._status["references"][output]) if low is None or high is None else high - low
        return 10.0 ** math.floor(math.log10(max(size, 1.0 if low is None else 0.0) / 30)) * self._step_factor

    def _help(self) -> str:
        name = self._output
        steer = f"+/- {name} by {self._step(name):g}   [ ] step   " if name else ""
        other = "tab output   " if len(self._status["references"]) > 1 else ""
        return f"space STOP   {steer}{other}q leave (the rig carries on)"


def _strip(status: Answer, name: str, lines: int, columns: int) -> Iterator[Text]:
    """One signal, with its reference if it has one."""
    empty = [(None, None)] * (2 * columns)
    signal, reference = (status["envelopes"].get(key, empty) for key in (name, f"ref_{name}"))
    seen = [value for pair in (*signal, *reference) for value in pair if value is not None] or [0.0]
    low, high = min(seen), max(seen)
    if not high - low > 1e-9 * max(abs(high), 1e-3):
        low, high = low - max(abs(low), 1e-3) / 10, high + max(abs(high), 1e-3) / 10
    own, wanted = (terminal.dots(envelope, low, high, lines) for envelope in (signal, reference))
    value = number(status["values"][name])
    labels = [name, value] if lines > 1 else [f"{name:.10} {value}"]
    for row in range(lines):
        scale = {lines - 1: f"{low:.4g}", 0: f"{high:.4g}"}.get(row, "") if lines > 1 else ""
        label = printable(labels[row]) if row < len(labels) else ""
        line = Text(
            f"{label:{MARGIN - 1 - len(scale)}.{MARGIN - 2 - len(scale)}}", "bold" if row == 0 else ""
        )
        line.append(scale + ("┐" if row == 0 else "┘" if row == lines - 1 else "│"), "dim not bold")
        for mine, theirs in zip(own[row], wanted[row], strict=True):
            line.append(terminal.braille(mine or theirs), "cyan not bold" if mine else "yellow not bold")
        yield line
