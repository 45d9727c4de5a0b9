"""Split a text file into cells, in the encoding and at the separator that it turns out to use."""

import codecs
import csv
import io
import itertools
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain, islice, takewhile
from typing import Any

import numpy as np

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
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = ("cp1252", "mac_roman", "cp850")
_OTHERS = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1256", "cp932", "gb18030", "cp949", "big5"]
_USUAL = frozenset("áàâãäçéèêëíîïñóôõöúùûüÁÀÂÃÄÇÉÈÊÍÑÓÔÕÖÚÜßºª°§µ–—‘’“”„…€\u00a0")
_BEYOND_ASCII = re.compile(rb"[\x80-\xff]+")
_NOT_IN_A_WORD = re.compile(rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])")
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19]")
_CHUNK = 2**22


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
    grid.separator = separator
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
    grid = Grid(list(codes), table, np.asarray(starts)[:-1], "line")
    grid.lengths = np.asarray(lengths)
    return grid


def _open_quote(first_line: int, rows: list[list[str]]) -> InputError:
    whole = sum(1 for _ in takewhile(lambda row: "\n" not in "".join(row), rows))
    return InputError(
        f"Line {first_line + whole} has a quote that is not closed, or a cell that is far too "
        "long. Correct that line."
    )


def opened(data: bytes, options: ReadOptions) -> io.TextIOWrapper:
    """The text, with every kind of line end made a line feed."""
    encoding = options.encoding or _marked(data)
    if encoding is None:
        if len(_CONTROLS.findall(data[:4096])) > len(data[:4096]) / 50:
            raise InputError("The file is neither text nor xlsx. Save it as CSV or xlsx.")
        if _fault(data, "utf-8") is not None:
            return _legacy(data, options)
        encoding = "utf-8"
    elif (fault := _fault(data, encoding)) is not None:
        raise InputError(
            f"The file is not valid {encoding} near byte {fault:,}. It may be cut short. If it has "
            f"another encoding, name that with {options.option('encoding')}."
        )
    return _stream(data, encoding)


def _stream(data: bytes, encoding: str) -> io.TextIOWrapper:
    encoding = "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
    return io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace")


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _fault(data: bytes, encoding: str) -> int | None:
    """Where the data first fail to decode."""
    try:
        "a".encode(encoding)
    except (LookupError, UnicodeError):
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or utf-16.") from None
    decoder = codecs.getincrementaldecoder(encoding)()
    for start in range(0, len(data), _CHUNK):
        try:
            decoder.decode(data[start : start + _CHUNK], final=start + _CHUNK >= len(data))
        except UnicodeError as error:
            return start + getattr(error, "start", 0)
    return None


def _legacy(data: bytes, options: ReadOptions) -> io.TextIOWrapper:
    """No mark names a code page. A wrong one spoils names, but never digits."""
    runs = [found[0] for found in itertools.islice(_BEYOND_ASCII.finditer(data), 2000)]
    fix = f"If names look wrong, give the encoding with {options.option('encoding')}."
    valid = sum(_fault(run, "utf-8") is None for run in runs)
    if 2 * valid >= len(runs) or data.startswith(codecs.BOM_UTF8):
        options.caution(f"The file is UTF-8 with stray bytes, which were read as cp1252. {fix}")
        return _stream(_BEYOND_ASCII.sub(_mended, data), "utf-8")
    sample = b"".join(runs)[:20_000]
    shares = {
        page: sum(c in _USUAL for c in sample.decode(page, "replace")) / len(sample)
        for page in _WESTERN
    }
    encoding = max(shares, key=shares.__getitem__)
    in_latin_words = len(sample) < 1.8 * len(runs) or not _NOT_IN_A_WORD.search(data[:_CHUNK])
    if in_latin_words and shares["cp1252"] > 0.95:
        options.note(f"The encoding is taken to be cp1252 (Latin-1). {fix}")
        return _stream(data, "cp1252")
    if not (in_latin_words and shares[encoding] > 0.8):
        from charset_normalizer import from_bytes

        lines = [line for line in data[:_CHUNK].splitlines() if not line.isascii()][:200]
        best = from_bytes(b"\n".join(lines), cp_isolation=["cp1252", *_OTHERS]).best()
        encoding = best.encoding if best and lines else "cp1252"
    options.caution(f"The file is not UTF-8, and its encoding was guessed to be {encoding}. {fix}")
    return _stream(data, encoding)


def _mended(run: re.Match[bytes]) -> bytes:
    text = run[0].decode("utf-8", "surrogateescape")
    return "".join(
        bytes([ord(c) - 0xDC00]).decode("cp1252", "replace") if "\udc80" <= c <= "\udcff" else c
        for c in text
    ).encode()
