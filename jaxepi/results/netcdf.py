"""NetCDF files that end in a checksum of all their other bytes.

HDF5 reads no further than the length in its header, so other programs pass over the checksum.
"""

import hashlib
import io
import os
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.results.writing import replacing

if TYPE_CHECKING:
    import xarray as xr

_MARK = b"jaxepi-sha256:"
_TRAILER = len(_MARK) + hashlib.sha256().digest_size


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
