"""The small tables that an option may name."""

from pathlib import Path

from jaxepi.errors import InputError


def cells_of(path: Path) -> list[list[str]]:
    """A small table, split as any file of counts is."""
    from jaxepi.data.cases import Cases
    from jaxepi.data.reading.cells.words import text_of
    from jaxepi.data.reading.formats.files import open_file
    from jaxepi.data.reading.options import ReadOptions

    if isinstance(grid := open_file(path, ReadOptions(flags=True)), Cases):
        raise InputError(f"{path} is not a text table. Save it as CSV.")
    rows = [[text_of(grid.cells[code]) for code in row] for row in grid.codes if row.any()]
    if grid.separator != ",":  # Among commas, "50,000" is not fifty.
        rows = [[_with_decimal_point(cell) for cell in row] for row in rows]
    return rows


def _with_decimal_point(cell: str) -> str:
    return pointed if as_number(pointed := cell.replace(",", ".")) is not None else cell


def as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
