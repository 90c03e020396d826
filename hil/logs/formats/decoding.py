"""A text file as pieces of whole lines that end in \\n, whatever its encoding and line ends."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from hil.errors import InputError

PIECE_BYTES = 4 * 2**20
MAX_LINE_BYTES = 2**20
# Numbers are the same in every Windows code page. Headings in another need [log] encoding.
FALLBACK_ENCODING = "cp1252"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def find_encoding(start: bytes, declared: str | None) -> str | None:
    """The encoding to convert from. None for UTF-8 and an unknown code page, which are left alone."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes, low_bytes in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if high_bytes.count(0) > 0.8 * len(high_bytes) and low_bytes.count(0) < 0.2 * len(low_bytes):
            return encoding
    unmarked = declared is None or declared.startswith("utf") or start.startswith(codecs.BOM_UTF8)
    return None if unmarked else declared


def decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode(FALLBACK_ENCODING, errors="replace")


def read_pieces(path: Path, size_bytes: int, encoding: str | None) -> Iterator[tuple[int, bytes]]:
    """The first `size_bytes` of a file, as (first line's number, lines). Only the last may lack its \\n."""
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace") if encoding else None
    number, rest = 1, b""
    with path.open("rb") as file:
        if file.read(len(codecs.BOM_UTF8)) != codecs.BOM_UTF8:
            file.seek(0)
        while raw := file.read(min(PIECE_BYTES, size_bytes - file.tell())):
            text = rest + (decoder.decode(raw).encode() if decoder else raw)
            # A \r at the very end may be half of a \r\n.
            held = b"\r" if text.endswith(b"\r") and file.tell() < size_bytes else b""
            if b"\r" in text:
                text = text.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            end = text.rfind(b"\n") + 1 if file.tell() < size_bytes else len(text)
            piece, rest = text[:end], text[end:] + held
            _refuse_long_lines(path, number, text)
            if piece:
                yield number, piece
            number += piece.count(b"\n")


def _refuse_long_lines(path: Path, number: int, text: bytes) -> None:
    start = 0
    while len(text) - start > MAX_LINE_BYTES:
        end = text.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            line = number + text.count(b"\n", 0, start)
            raise InputError(
                f"{path}: line {line} is longer than the limit of {MAX_LINE_BYTES // 2**20} MB. "
                "A text log has one sample a line and one signal a column."
            )
        start = end + 1
