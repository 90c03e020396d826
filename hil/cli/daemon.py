"""The daemon and its clients."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.common import (
    REFERENCE_FORMS,
    DaemonOption,
    JsonOption,
    KeysOption,
    LinkOption,
    OnBoardOption,
    RepeatOption,
    RigArgument,
    UnattendedOption,
    parse_assignments,
    show,
    tell,
)
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.daemon.client import DaemonClient

app = typer.Typer()


@app.command()
def daemon(
    rig: RigArgument,
    link: LinkOption = None,
    folder: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="Where to log.")] = Path(
        "hil-logs"
    ),
    address: DaemonOption = None,
    rotate_mb: Annotated[float, typer.Option(metavar="MB", help="Begin a new log at this size.")] = 256.0,
    keep_files: Annotated[
        int | None, typer.Option(metavar="N", help="Remove this daemon's older logs. Default: keep all.")
    ] = None,
    feed: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The live feed: on (for you alone), off, or an address.")
    ] = "on",
    keys: KeysOption = None,
    on_board: OnBoardOption = False,
    unattended: UnattendedOption = False,
    as_json: JsonOption = False,
) -> None:
    """Own the link and log every tick. It serves deploy, set, status, stop, watch and acquire."""
    from hil.commands.daemon import run_daemon

    run_daemon(
        rig,
        link=link,
        address=address,
        folder=folder,
        rotate_mb=rotate_mb,
        keep_files=keep_files,
        feed=None if feed == "off" else feed,
        keys=keys,
        on_board=on_board,
        unattended=unattended,
        ready=lambda info: show(info, as_json),
        tell=tell,
    )


@app.command()
def deploy(
    controller: Annotated[Path | None, typer.Argument(metavar="CTRL", help="The controller file.")] = None,
    rollback: Annotated[bool, typer.Option("--rollback", help="Go back to the one before instead.")] = False,
    address: DaemonOption = None,
    keys: KeysOption = None,
    as_json: JsonOption = False,
) -> None:
    """Swap the daemon to a controller, or roll back. It is checked first."""
    if rollback == (controller is not None):
        raise InputError("give either a controller file, as in `hil deploy gains.json`, or --rollback.")
    with _client(address, keys) as client:
        show(client.deploy(controller) if controller else client.rollback(), as_json)


@app.command("set")
def set_references(
    assignments: Annotated[list[str], typer.Argument(metavar="NAME=VALUE...", help=REFERENCE_FORMS)],
    repeat_s: RepeatOption = None,
    address: DaemonOption = None,
    keys: KeysOption = None,
    as_json: JsonOption = False,
) -> None:
    """Change the running controller's references."""
    references = parse_assignments(assignments)
    with _client(address, keys) as client:
        show(client.set(references, repeat_s), as_json)


@app.command()
def status(address: DaemonOption = None, keys: KeysOption = None, as_json: JsonOption = False) -> None:
    """Show the daemon's safety state, values and timing."""
    with _client(address, keys) as client:
        show(client.status(), as_json)


@app.command()
def stop(
    release: Annotated[bool, typer.Option("--release", help="Clear a stop or a trip instead.")] = False,
    end: Annotated[bool, typer.Option("--quit", help="Also end the daemon.")] = False,
    address: DaemonOption = None,
    keys: KeysOption = None,
    as_json: JsonOption = False,
) -> None:
    """Apply the safe input to all that you are driving, now. No substitute for a hardware e-stop."""
    if release and not end:
        with _client(address, keys) as client:
            show(client.release(), as_json)
    else:
        from hil.commands import stop as stop_command

        show(stop_command.stop(address, quit=end, keys=keys), as_json)


@app.command()
def watch(
    span_s: Annotated[
        float, typer.Option("--span", metavar="S", help="Seconds shown in the terminal.")
    ] = 10.0,
    web: Annotated[bool, typer.Option("--web", help="Serve a page for a browser on this machine.")] = False,
    port: Annotated[int, typer.Option(metavar="N", help="With --web: its port. Default: a free one.")] = 0,
    address: DaemonOption = None,
    keys: KeysOption = None,
) -> None:
    """Plot the daemon's signals live, steer it and stop it, in the terminal or in a browser."""
    from hil.commands import watch as watch_command

    def ready(url: str) -> None:
        print(url, flush=True)
        tell("Open that address in a browser, and keep it to yourself. Ctrl-C ends the page, not the rig.")

    watch_command.watch(address, span_s=span_s, keys=keys, web=web, port=port, ready=ready)


def _client(address: str | None, keys: Path | None) -> "DaemonClient":
    from hil.daemon.client import DaemonClient

    return DaemonClient(address, keys=keys)
