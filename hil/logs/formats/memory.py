"""Samples that a script already holds: a mapping of names to arrays, or a DataFrame."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hil.errors import InputError
from hil.logs.formats.arrays import NamedArray, table_of_arrays
from hil.logs.formats.arrow import table_of_arrow
from hil.logs.headings import is_plainly_time
from hil.logs.table import LogTable, quoted
from hil.rig.log_section import LogSection


def open_in_memory(samples: object, options: LogSection, label: str = "") -> LogTable:
    """`label` tells one set of samples from another in messages. Raises InputError."""
    if isinstance(samples, np.ndarray):
        return table_of_arrays(Path(f"array{label}"), [NamedArray("", samples)])
    if isinstance(samples, Mapping):
        path = Path(f"arrays{label}")
        return table_of_arrays(path, [NamedArray(str(k), _array(path, k, v)) for k, v in samples.items()])
    if hasattr(samples, "iloc") and hasattr(samples, "columns"):
        return table_of_arrow(Path(f"DataFrame{label}"), _from_pandas(samples), options)
    if hasattr(samples, "__arrow_c_stream__"):  # Polars, Arrow itself and others
        return table_of_arrow(Path(f"DataFrame{label}"), pa.table(samples), options)
    raise InputError(
        f"a log is a file's path, a mapping of names to arrays or a DataFrame, not {type(samples).__name__}."
    )


def _array(path: Path, name: object, values: Any) -> np.ndarray:
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise InputError(f"{path}: {quoted(str(name))} is not an array. Give one number a sample.") from None
    try:
        return array.astype(float) if array.dtype.kind in "OU" else array  # None marks a lost sample
    except (ValueError, TypeError):
        return array  # words, which no signal can be


def _from_pandas(frame: Any) -> pa.Table:
    names = [name if isinstance(name, str) else _heading(name) for name in frame.columns]
    columns = [frame.iloc[:, position] for position in range(len(names))]
    index = frame.index
    if index.nlevels == 1 and index.name is not None and str(index.name) not in names:
        names, columns = [*names, str(index.name)], [*columns, index]
    elif index.dtype.kind in "fmM" and not any(map(is_plainly_time, names)):  # whole numbers only count rows
        names, columns = [*names, "t"], [*columns, index]
    return pa.Table.from_arrays([_arrow_column(column) for column in columns], names=names)


def _heading(name: object) -> str:
    """A header of several rows is joined as a struct's fields are. A bare number is no heading."""
    return ".".join(map(str, name)) if isinstance(name, tuple) else ""


def _arrow_column(column: Any) -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError):  # numbers mixed with words are read cell by cell, as in a file
        return pa.array([str(cell) for cell in column])
