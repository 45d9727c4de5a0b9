"""`--population`, as a number, a column or a file."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.tables import as_number, cells_of
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.data.cases import Cases


def population_from(text: str | None, source: FileOptions, cases: "Cases") -> Any:
    import numpy as np

    if text is None:
        return None
    if text[:1] in "+-.0123456789" and not Path(text).is_file():
        if (size := as_number(text)) is None:
            raise InputError(f"--population {text} is no number. Write it as in 83783945.")
        return size
    if Path(text).suffix.lower() in (".csv", ".tsv", ".txt") or Path(text).is_file():
        return _populations(Path(text), cases)
    return np.fmax.reduce(replace(source, cumulative=False).read(text).counts, axis=-1)


def _populations(path: Path, cases: "Cases") -> dict[str, Any]:
    """Each group's size, from the row that has its name in any column."""
    if cases.groups is None:
        raise InputError("A file of populations goes with --by. Give --population as a number.")
    rows = cells_of(path)
    header = [cell.lower() for cell in rows[0]] if rows else []
    place = next((i for i, name in enumerate(header) if name.startswith("pop")), -1)
    sizes: dict[str, Any] = {}
    wanted = set(cases.groups)
    for row in rows:
        for group in wanted.intersection(row):
            size = as_number(row[place]) if len(row) == len(header) else None
            if size is None or sizes.setdefault(group, size) != size:
                raise InputError(f"{path} must give {group!r} one population, as a plain number.")
    return sizes
