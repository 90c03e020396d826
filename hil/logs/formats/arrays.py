"""Named arrays as columns, and NumPy's files of them.

A vector is a column. A matrix gives a column for each signal, `x[1]`, `x[2]`, ..., its longer side being
time.
"""

import contextlib
import dataclasses
import itertools
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from controllers.arrays import Array
from hil.errors import InputError
from hil.logs.table import BLOCK_ROWS, MAX_COLUMNS, Column, LogTable, RowBlock, quoted

MAX_LOADED_BYTES = 512 * 2**20  # of the formats that are read whole


@dataclass(frozen=True)
class NamedArray:
    name: str
    values: Any
    """An array of NumPy or h5py."""
    unit: str = ""
    aliases: tuple[str, ...] = ()
    time: str = ""
    """The name of the array that holds its times, if it has its own."""


@dataclass(frozen=True)
class _Signal:
    column: Column
    source: NamedArray
    length: int
    read: Callable[[slice], Array]


def open_npz(path: Path, archive: zipfile.ZipFile) -> LogTable:
    refuse_large(path, sum(member.file_size for member in archive.infolist()), MAX_LOADED_BYTES)
    arrays, pickled = {}, []
    with explained(path, "NPZ"):
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            try:
                with archive.open(member) as file:
                    arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                pickled.append(name)
    hint = f"{', '.join(map(quoted, pickled))}: Python objects are never loaded, since that could run code."
    return table_of_arrays(
        path, itertools.starmap(NamedArray, arrays.items()), f"{hint} Save plain arrays." if pickled else ""
    )


def open_npy(path: Path) -> LogTable:
    with explained(path, "NPY"):
        return table_of_arrays(path, [NamedArray("", np.load(path, mmap_mode="r", allow_pickle=False))])


def refuse_large(path: Path, size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise InputError(
            f"{path} unpacks to {size_bytes // 2**20} MB; the limit here is {limit_bytes // 2**20} MB. "
            "Save it as Parquet or CSV, which have none."
        )


def _signals(named: NamedArray) -> Iterator[_Signal]:
    """The columns in an array. One that holds no real numbers has none."""
    name, array = named.name, named.values
    if array.dtype.names and isinstance(array, np.ndarray):
        for field in array.dtype.names:
            yield from _signals(NamedArray(f"{name}.{field}" if name else field, array[field]))
        return
    shape = array.shape or ()
    axes = sorted((axis for axis, size in enumerate(shape) if size > 1), key=lambda axis: -shape[axis])
    if array.dtype.kind not in "biufMm" or not 1 <= len(axes) <= 2 or 0 in shape:
        return
    count = shape[axes[1]] if axes[1:] else 1
    if count > MAX_COLUMNS:
        return
    stamped = array.dtype.kind in "Mm"
    for position in range(count):

        def part(rows: slice, position: int = position) -> Any:
            chosen = dict(zip(axes, (rows, position), strict=False))
            return array[tuple(chosen.get(axis, 0) for axis in range(len(shape)))]

        def read(rows: slice, part: Callable[[slice], Any] = part) -> Array:
            values = (part(rows) - part(slice(1))) / np.timedelta64(1, "s") if stamped else part(rows)
            return np.array(values, dtype=float)

        heading, *aliases = (f"{n}[{position + 1}]" if count > 1 and n else n for n in (name, *named.aliases))
        column = Column(heading, named.unit, aliases=tuple(filter(None, aliases)))
        if stamped:
            since = part(slice(1))[0] - np.zeros((), array.dtype)
            column = Column(heading, "s", "timestamp", float(since / np.timedelta64(1, "s")), column.aliases)
        yield _Signal(column, named, shape[axes[0]], read)


def table_of_arrays(path: Path, arrays: Iterable[NamedArray], hint: str = "") -> LogTable:
    """`hint` is what may explain a signal that is not among them."""
    signals = [signal for array in arrays for signal in _signals(array)]
    if not signals:
        raise InputError(
            f"{path} holds no arrays of real numbers. {hint or 'Save each signal as a plain vector.'}"
        )

    def blocks(wanted: Sequence[int]) -> Iterator[RowBlock]:
        chosen = [signals[index] for index in wanted]
        if len({signal.length for signal in chosen}) > 1:
            lengths = ", ".join(f"{quoted(signal.column.name)} has {signal.length}" for signal in chosen)
            timed = any(signal.source.time for signal in chosen) and len(chosen) == len(signals)
            cure = (
                "Give a rig file, which picks signals to join" if timed else "Save the same samples of each"
            )
            raise InputError(f"{path}: its signals differ in length ({lengths}). {cure}.")
        for start in range(0, chosen[0].length, BLOCK_ROWS):
            with explained(path, "MAT"):
                values = [signal.read(slice(start, start + BLOCK_ROWS)) for signal in chosen]
            yield RowBlock.counted_from(start + 1, values)

    indices = {signal.source.name: index for index, signal in enumerate(signals) if signal.source.name}
    columns = [dataclasses.replace(each.column, time=indices.get(each.source.time)) for each in signals]
    one_matrix = len({signal.source.name for signal in signals}) == 1
    return LogTable(path, columns, blocks, "sample", one_matrix, hint)


@contextlib.contextmanager
def explained(path: Path, format_name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # these libraries let a dozen kinds out of a damaged file
        raise InputError(
            f"{path} cannot be read as {format_name} ({quoted(str(error))}). Copy or save it again."
        ) from None
