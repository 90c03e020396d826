"""Writing files without losing one."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

from hil.errors import InputError


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Raise InputError if writing `path` would replace a file without leave."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file to write.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} already exists. Choose another name, or pass --force (overwrite=True) to replace it."
        )


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` in one step if the block succeeds, and is removed if not."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def keep_copy(path: Path) -> Path:
    """Copy gains.json to gains.earlier-1.json, or to the next free number, unless one of those is it."""
    content = path.read_bytes()
    for number in itertools.count(1):
        copy = path.with_name(f"{path.stem}.earlier-{number}{path.suffix}")
        if not os.path.lexists(copy):
            with replacing(copy) as scratch:
                scratch.write_bytes(content)
            break
        if copy.is_file() and not copy.is_symlink() and copy.read_bytes() == content:
            break
    return copy
