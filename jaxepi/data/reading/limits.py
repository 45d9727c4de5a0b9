"""How much is read. Each limit is checked before the memory for it is taken."""

from jaxepi.errors import InputError
from jaxepi.runtime.memory import available_bytes

TEXT_BYTES = 2 * 10**9
TEXT_CELLS = 250 * 10**6
WORKBOOK_BYTES = 10**9
WORKBOOK_CELLS = 50 * 10**6
COLUMNS = 100_000
YEARS = 150
COUNTS = 100 * 10**6
_MEMORY_A_BYTE = 6  # What reading takes, at most, for each byte of text.


def check_size(what: str, size: float, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(
            f"{what} is too large: it comes to more than the limit of {limit:,} {unit}. "
            "Split it, or keep only the rows and columns that you need."
        )


def most_bytes() -> int:
    return int(min(TEXT_BYTES, max(available_bytes() / _MEMORY_A_BYTE, 10**7)))


def check_bytes(what: str, size: float, most: int | None = None) -> None:
    most = most or most_bytes()
    check_size(what, size, most, "bytes" if most == TEXT_BYTES else "bytes that free memory allows")
