"""What all results share: their settings and warnings, saving and loading."""

import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import unquote

import numpy as np

from jaxepi.errors import InputError, check_level
from jaxepi.results.writing import is_intact, write_csv, write_netcdf
from jaxepi.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

FORMAT = 1
"""The version of saved files. A new layout needs a new one, and a migration in `read_saved`."""

_STAMPS = ("jaxepi_result", "jaxepi_format", "jaxepi_version")


class Saveable:
    """A result that its data set describes in full."""

    def to_xarray(self) -> "xr.Dataset":
        """Everything in the result, on named dimensions."""
        raise NotImplementedError

    def table(self) -> "pd.DataFrame":
        raise NotImplementedError

    @classmethod
    def _from_xarray(cls, data: "xr.Dataset") -> Self:
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to `.nc` (NetCDF, for `jaxepi.load`), or its table to `.csv`."""
        if output_kind(path) == ".csv":
            return write_csv(self.table(), path)
        stamps = dict(zip(_STAMPS, (type(self).__name__, FORMAT, __version__), strict=True))
        data = _renamed(self.to_xarray(), _escaped).drop_encoding().assign_attrs(stamps)
        write_netcdf(data, path)


class Result(Saveable):
    """A result held as one data set, whose attributes are only text and numbers.

    Loading skips `__init__`, so a subclass gives any other attribute a default in its class body.
    """

    def __init__(
        self, data: "xr.Dataset", settings: Mapping[str, Any], warnings: Iterable[str] = ()
    ) -> None:
        self._data = data.assign_attrs(
            settings=json.dumps(plain(settings)), warnings=json.dumps(list(dict.fromkeys(warnings)))
        )

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that gave this result, with the seed if it is random."""
        return json.loads(self._data.attrs["settings"])

    @property
    def warnings(self) -> list[str]:
        """The warnings that came with this result."""
        return json.loads(self._data.attrs["warnings"])

    def to_xarray(self) -> "xr.Dataset":
        """Everything in the result, on named dimensions."""
        return self._data.copy(deep=True)

    def _level(self, level: float | None) -> float:
        check_level(level := self.settings["level"] if level is None else level)
        return level

    @classmethod
    def _from_xarray(cls, data: "xr.Dataset") -> Self:
        result = cls.__new__(cls)
        result._data = data
        return result


def read_saved(path: str | os.PathLike[str]) -> tuple[str, "xr.Dataset"]:
    """The name of the kind of result, and its data set in the present format."""
    import xarray as xr

    if not Path(path).is_file():
        raise InputError(f"There is no file {os.fspath(path)}. Check its name.")
    if not is_intact(path):
        raise InputError(f"{os.fspath(path)} is damaged: it fails its checksum. Use another copy.")
    try:
        seconds = xr.coders.CFDatetimeCoder(time_unit="s")
        data = xr.load_dataset(path, engine="h5netcdf", decode_times=seconds)
    except (OSError, ValueError, KeyError, RuntimeError):
        raise not_a_result(path, ", or is damaged. For counts, use jaxepi.read.") from None
    name, version, release = (data.attrs.pop(stamp, None) for stamp in _STAMPS)
    if isinstance(version, int | np.integer) and version > FORMAT:
        raise InputError(f"{os.fspath(path)} was saved by jaxepi {release}. Upgrade to open it.")
    if not isinstance(name, str):
        raise not_a_result(path)
    return name, _renamed(data, unquote)


def not_a_result(
    path: str | os.PathLike[str], fix: str = ". Open it with xarray instead."
) -> InputError:
    return InputError(f"{os.fspath(path)} is not a result that jaxepi saved as NetCDF{fix}")


def abridged(table: "pd.DataFrame", most: float = 30) -> list[str]:
    """A table of quantities for printing, with a line for whatever is left out of it."""
    lines = []
    while len(table) > most:
        names = table.index.get_level_values("quantity")
        stems = names.str.split("[").str[0]
        stem = stems.value_counts().index[0]
        if (count := names[stems == stem].nunique()) < 4:
            lines.append(f"{len(table) - int(most):,} more rows are in .table()")
            table = table.head(int(most))
            break
        lines.append(f"{stem}: {count:,} values, in [{stem!r}] and .table()")
        table = table[stems != stem]
    return [table.to_string(float_format="{:.5g}".format)] * (len(table) > 0) + lines


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the two ends of an equal-tailed interval, without rounding error."""
    return round((1 - level) / 2, 15), round((1 + level) / 2, 15)


def output_kind(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".nc", ".csv"):
        raise InputError(f"{os.fspath(path)} must end in .nc (the whole result) or .csv (a table).")
    return suffix


def plain(value: Any) -> Any:
    """`value` as strict JSON can hold it: what is not a number becomes `None`."""
    if isinstance(value, Mapping):
        return {str(name): plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(entry) for entry in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if hasattr(value, "dtype"):
        array = np.asarray(value)
        if array.dtype.kind != "M":
            return plain(array.tolist())
        if array.ndim:
            return [plain(date) for date in array]
    if str(value) in ("NaT", "<NA>"):
        return None
    return re.sub(r"[T ]00:00:00(\.0+)?$", "", str(value))


def _escaped(name: str) -> str:
    return name.replace("%", "%25").replace("/", "%2F")  # NetCDF reads a slash as a group.


def _renamed(data: "xr.Dataset", rename: Callable[[str], str]) -> "xr.Dataset":
    names = {name: rename(str(name)) for name in (*data.variables, *data.dims)}
    return data.rename({old: new for old, new in names.items() if old != new})
