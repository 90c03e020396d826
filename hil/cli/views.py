"""`hil report`, `hil export` and `hil validate`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.common import ForceOption, JsonOption, show
from hil.errors import InputError

app = typer.Typer()

RigOption = Annotated[Path | None, typer.Option("--rig", metavar="RIG", help="The rig file (TOML).")]


@app.command()
def report(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="Logs, a controller (.json) and a rig file (.toml), in any order."
        ),
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", help="The page; or a .png, .svg or .pdf of one log's signals.")
    ] = Path("report.html"),
    rig: RigOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Write one self-contained HTML page about logs, a controller, or both."""
    from hil.reports import page

    rigs = [path for path in files if path.suffix.lower() == ".toml"] + ([rig] if rig else [])
    controllers = [path for path in files if _is_controller(path)]
    logs = [path for path in files if path not in rigs + controllers]
    for kind, paths in (("rig file", rigs), ("controller", controllers)):
        if len(paths) > 1:
            raise InputError(f"a report has one {kind}, not {' and '.join(map(str, paths))}.")
    rig, controller = next(iter(rigs), None), next(iter(controllers), None)
    if output.suffix.lower() not in (".png", ".svg", ".pdf"):
        show(page.report(logs, output, controller=controller, rig=rig, overwrite=force), as_json)
    elif len(logs) == 1 and controller is None:
        show(page.plot_log(logs[0], output, rig=rig, overwrite=force), as_json)
    else:
        raise InputError(
            f"{output}: a picture shows one log and no controller. For more, write a .html page."
        )


def _is_controller(path: Path) -> bool:
    if path.suffix.lower() == ".json" or not path.is_file():
        return path.suffix.lower() == ".json"
    with path.open("rb") as file:
        return file.read(1) == b"{"
