"""Write files whole or not at all.

A NetCDF file ends in a checksum of all its other bytes. HDF5 reads no further than the length in
its header, so other programs pass over the checksum.
"""

import hashlib
import io
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxepi.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# A spreadsheet may split cells at any of these, whatever the quotes around them.
_FORMULA = re.compile(r"""(^|[;|\t\r\n])(?=[ "]*[-=+@])|^(?= *[\t\r])""")

unfinished: set[Path] = set()
"""Scratch files that are being written, for whoever must end the process at once."""
_MARK = b"jaxepi-sha256:"
_TRAILER = len(_MARK) + hashlib.sha256().digest_size


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it, or choose another.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} cannot be written to. Choose another.")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{path} is read-only. Choose another name, or make it writable.")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch file that takes the place and the mode of `path` once the block has ended well."""
    check_writable(Path(path))
    target = Path(path).resolve()
    scratch = target.with_name(f".jaxepi-{secrets.token_hex(6)}.part")
    unfinished.add(scratch)
    try:
        scratch.touch(0o600 if target.exists() else 0o666)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            with suppress(AttributeError, OSError):  # Only a member may give a file to its group.
                os.chown(scratch, -1, target.stat().st_gid)
            with suppress(OSError):  # Some file systems have no modes.
                shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        cause = error.strerror or error
        raise OSError(f"{path} could not be written ({cause}), and was left as it was.") from error
    finally:
        scratch.unlink(missing_ok=True)
        unfinished.discard(scratch)


def write_csv(table: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    """Write a table in which no text can run as a formula in a spreadsheet."""
    if any(table.index.names):
        table = table.reset_index()
    texts = {name: column.map(_inert) for name, column in table.items() if column.dtype.kind == "O"}
    table = table.copy(deep=False)
    for name, column in texts.items():
        table[name] = column
    with replacing(path) as scratch:
        table.to_csv(scratch, index=False, header=[_inert(str(name)) for name in table.columns])


def _inert(cell: Any) -> Any:
    return _FORMULA.sub(lambda found: f"{found[0]}'", cell) if isinstance(cell, str) else cell


def write_netcdf(data: "xr.Dataset", path: str | os.PathLike[str]) -> None:
    """By way of memory, since HDF5 ends the process when a write to disk fails."""
    import h5netcdf
    import xarray as xr

    with replacing(path) as scratch:
        with h5netcdf.File(image := io.BytesIO(), "w") as file:
            data.dump_to_store(xr.backends.H5NetCDFStore(file, mode="w"))
        whole = image.getbuffer()
        with scratch.open("wb") as stream:
            stream.write(whole)
            stream.write(_MARK + hashlib.sha256(whole).digest())


def is_intact(path: str | os.PathLike[str]) -> bool:
    """False if the file has a checksum that its bytes do not match, or a garbled one."""
    size = Path(path).stat().st_size - _TRAILER
    with open(path, "rb") as file:
        header = file.read(48)
        file.seek(max(size, 0))
        if not (trailer := file.read()).startswith(_MARK):
            # The superblock's version decides where it states the length.
            place = {b"\0": 40, b"\2": 28, b"\3": 28}.get(header[8:9])
            return place is None or int.from_bytes(header[place : place + 8], "little") != size
        file.seek(0)
        digest = hashlib.sha256()
        while chunk := file.read(min(2**22, size - file.tell())):
            digest.update(chunk)
    return trailer == _MARK + digest.digest()
