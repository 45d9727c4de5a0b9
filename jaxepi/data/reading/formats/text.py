"""Split a text file into cells, in the encoding and at the separator that it turns out to use."""

import codecs
import csv
import io
import math
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain, islice, takewhile
from typing import Any

import numpy as np
from charset_normalizer import from_bytes

from jaxepi.data.reading import limits
from jaxepi.data.reading.cells import words
from jaxepi.data.reading.grid import Grid, Kind, kind, new_codes
from jaxepi.data.reading.options import ReadOptions
from jaxepi.errors import InputError

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_LONGEST_LINE = 20 * limits.COLUMNS
_BLOCK = 2**16
_ROWS_AT_ONCE = 200  # Few enough that the garbage collector does not wake for them.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


def text_grid(data: bytes, options: ReadOptions) -> Grid:
    text = opened(data, options)
    start = text.read(200_000)
    if re.match(r"\s*<(!doctype|html|\?xml|table)", start, re.IGNORECASE):
        raise InputError("The file is a web page, or XML. Save the table as CSV or xlsx.")
    declared = _DECLARED.match(start)
    separator = options.separator or (declared[1] if declared else _separator(start))
    if separator.isascii():
        separators = data.count(separator.encode()) if separator != " " else 0
        limits.check_size("The file", separators + data.count(b"\n"), limits.TEXT_CELLS, "cells")
    try:
        grid = _split(text, separator, strict=True)
    except csv.Error:
        grid = _split(text, separator, strict=False)
    if declared:
        grid.codes[0] = 0
    if grid.codes.shape[1] > 1 and separator != ",":
        options.note(f"Cells are separated by {_SEPARATORS.get(separator, repr(separator))}.")
    return grid


def _separator(start: str) -> str:
    """The one that leaves the most cells that are whole numbers or dates."""
    lines = [line[:2000] for line in start.split("\n") if line.strip()][:150]

    def score(separator: str) -> tuple[int, int]:
        rows: list[list[str]] = [next(_reader([line], separator), []) for line in lines]
        kinds = (kind(cell.strip()) for row in rows for cell in row[:30])
        values = sum(found in (Kind.NUMBER, Kind.TIME) for found in kinds)
        return values, sum(len(row) > 1 for row in rows)

    scores = {separator: score(separator) for separator in ",\t;|"}
    # Commas lose a tie, since they may be decimal marks, or part of a date.
    best = max("\t;|,", key=lambda separator: (scores[separator][0], separator in start))
    if scores[best][1] < len(lines) / 2:
        values, _ = score(" ")
        # Under the heading "day cases", 10 100 is two numbers.
        headed = any(words.says(words.DAY, word) for word in lines[0].split()[:-1])
        if values + headed > max(2 * scores[best][0], len(lines) / 2):
            return " "
    return best


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _lines(text: io.TextIOWrapper) -> Iterator[str]:
    def blocks() -> Iterator[io.StringIO]:
        while block := text.read(_BLOCK):
            rest = text.readline(_LONGEST_LINE + 1)
            limits.check_size("A line", len(rest), _LONGEST_LINE, "characters")
            yield io.StringIO(block + rest)

    text.seek(0)
    return chain.from_iterable(blocks())


def _split(text: io.TextIOWrapper, separator: str, strict: bool) -> Grid:
    """Loose quoting is only accepted within a line, where it cannot swallow other rows."""
    codes = new_codes()
    flat, lengths, starts = array("i"), array("i"), array("i", [1])
    reader = _reader(_lines(text), separator, strict)
    while True:
        rows: list[list[str]] = []
        try:
            rows.extend(islice(reader, _ROWS_AT_ONCE))
        except csv.Error:
            if strict:
                raise
            raise _open_quote(starts[-1], rows) from None
        if not rows:
            break
        if reader.line_num < starts[-1] + len(rows):
            starts.fromlist(list(range(starts[-1] + 1, reader.line_num + 2)))
        elif strict:
            for row in rows:
                starts.append(starts[-1] + 1 + "".join(row).count("\n"))
        else:
            raise _open_quote(starts[-1], rows)
        flat.fromlist(list(map(codes.__getitem__, chain.from_iterable(rows))))
        lengths.fromlist(list(map(len, rows)))
    width = max(lengths, default=0)
    limits.check_size("The table", width, limits.COLUMNS, "columns")
    limits.check_size("The table", width * len(lengths), limits.TEXT_CELLS, "cells")
    table = np.zeros((len(lengths), width), np.int32)
    table[np.arange(width) < np.asarray(lengths)[:, None]] = flat
    return Grid(list(codes), table, np.asarray(starts)[:-1], "line", np.asarray(lengths))


def _open_quote(first_line: int, rows: list[list[str]]) -> InputError:
    whole = sum(1 for _ in takewhile(lambda row: "\n" not in "".join(row), rows))
    return InputError(
        f"Line {first_line + whole} has a quote that is not closed, or a cell that is far too "
        "long. Correct that line."
    )


def opened(data: bytes, options: ReadOptions) -> io.TextIOWrapper:
    """The text, with every kind of line end made a line feed."""
    fix = f"give the encoding with {options.option('encoding')}."
    if (encoding := options.encoding) is None:
        # Its scores are for prose, and misjudge tables. On one byte they all tie, and it takes the
        # first encoding that decodes the whole file.
        match = from_bytes(data, 1, 1, math.inf, _ENCODINGS, preemptive_behaviour=False).best()
        if match is None:
            raise InputError(f"The file is neither text nor xlsx. Save it as CSV or xlsx, or {fix}")
        if (encoding := match.encoding) == "cp1252":
            options.note(f"The encoding is taken to be Windows-1252. If names look wrong, {fix}")
    else:
        try:
            data.decode(encoding)
        except LookupError:
            raise InputError(f"Unknown encoding {encoding!r}. Try cp1252 or utf-16.") from None
        except UnicodeError as error:
            raise InputError(f"The file is not valid {encoding} ({error}). Try another.") from None
    encoding = "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
    return io.TextIOWrapper(io.BytesIO(data), encoding)
