"""Open a file, and tell its format from its first bytes."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from pathlib import Path
from typing import Any

from jaxepi.data.cases import Cases
from jaxepi.data.reading import limits
from jaxepi.data.reading.formats import frames
from jaxepi.data.reading.formats.text import text_grid
from jaxepi.data.reading.grid import Grid
from jaxepi.data.reading.options import ReadOptions
from jaxepi.errors import InputError
from jaxepi.results.base import read_saved

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old (xls) workbook, or one with a password",
    b"%PDF": "a PDF",
}
_PACKED: dict[str, tuple[bytes, Any]] = dict(
    gzip=(rb"\x1f\x8b", gzip.open), bzip2=(rb"BZh\d1AY", bz2.open), xz=(rb"\xfd7zXZ", lzma.open)
)
_R = re.compile(rb"(RD[ABX][23]\n)?([BX]\n\0\0\0[\2\3]|B\n[\2\3]\0|A\n[23]\n\d{6}\n)")
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[{\[])')


def open_file(source: Any, options: ReadOptions) -> Grid | Cases:
    """`source` is a path, or an open file."""
    data = _bytes(source, options)
    if data.startswith(b"\x89HDF") and not hasattr(source, "read"):
        kind, saved = read_saved(Path(source).expanduser())
        if kind == "Cases":
            return Cases._from_xarray(saved)
        raise InputError(f"{source} holds a saved {kind}. Give a file of counts.")
    data = _unpacked(data)
    if data.startswith(b"PAR1"):
        return frames.parquet_grid(data, options)
    if _R.match(data):
        return frames.r_grid(data, options)
    if _JSON.match(data):
        return frames.json_grid(data, options)
    for start, what in _FOREIGN.items():
        if data.startswith(start):
            raise InputError(f"The file is {what}. Save the table as CSV or plain xlsx.")
    if data.startswith(b"PK\x03\x04"):
        from jaxepi.data.reading.formats.workbook import workbook_grid

        return workbook_grid(data, options)
    if options.sheet is not None:
        raise InputError(f"The file is text, and has no sheets. Drop {options.option('sheet')}.")
    return text_grid(data, options)


def _unpacked(data: bytes) -> bytes:
    for kind, (start, open_packed) in _PACKED.items():
        if not re.match(start, data):
            continue
        try:
            return _limited(open_packed(io.BytesIO(data)), "The unpacked file")
        except (OSError, EOFError, zlib.error, lzma.LZMAError):
            raise InputError(f"The {kind} file is damaged or cut short. Fetch it again.") from None
    return data


def _bytes(source: Any, options: ReadOptions) -> bytes:
    if hasattr(source, "read"):
        if isinstance(source.read(0), str):
            options.encoding = "utf-8"
        return _limited(source, "The file")
    name = os.fspath(source)
    try:
        with open(os.path.expanduser(name), "rb") as file:
            limits.check_bytes(name, os.fstat(file.fileno()).st_size)
            return _limited(file, name)
    except FileNotFoundError:
        fix = "Download it first." if name.startswith(("http:", "https:")) else "Check its name."
        raise InputError(f"There is no file {name}. {fix}") from None
    except IsADirectoryError:
        raise InputError(f"{name} is a folder. Give the name of a file in it.") from None
    except OSError as error:
        raise InputError(f"{name[:200]} cannot be opened: {error.strerror}.") from None


def _limited(stream: Any, what: str) -> bytes:
    whole, most = io.BytesIO(), limits.most_bytes()
    while chunk := stream.read(2**22):
        whole.write(chunk.encode() if isinstance(chunk, str) else chunk)
        limits.check_bytes(what, whole.tell(), most)
    return whole.getvalue()
