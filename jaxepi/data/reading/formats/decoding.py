"""Find a text file's encoding."""

import codecs
import io
import itertools
import re

from jaxepi.data.reading.options import ReadOptions
from jaxepi.errors import InputError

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
    mend = f"If names look wrong, give the encoding with {options.option('encoding')}."
    valid = sum(_fault(run, "utf-8") is None for run in runs)
    if 2 * valid >= len(runs) or data.startswith(codecs.BOM_UTF8):
        options.caution(f"The file is UTF-8 with stray bytes, which were read as cp1252. {mend}")
        return _stream(_BEYOND_ASCII.sub(_mended, data), "utf-8")
    sample = b"".join(runs)[:20_000]
    shares = {
        page: sum(c in _USUAL for c in sample.decode(page, "replace")) / len(sample)
        for page in _WESTERN
    }
    encoding = max(shares, key=shares.__getitem__)
    in_latin_words = len(sample) < 1.8 * len(runs) or not _NOT_IN_A_WORD.search(data[:_CHUNK])
    if in_latin_words and shares["cp1252"] > 0.95:
        options.note(f"The encoding is taken to be cp1252 (Latin-1). {mend}")
        return _stream(data, "cp1252")
    if not (in_latin_words and shares[encoding] > 0.8):
        from charset_normalizer import from_bytes

        lines = [line for line in data[:_CHUNK].splitlines() if not line.isascii()][:200]
        best = from_bytes(b"\n".join(lines), cp_isolation=["cp1252", *_OTHERS]).best()
        encoding = best.encoding if best and lines else "cp1252"
    options.caution(f"The file is not UTF-8, and its encoding was guessed to be {encoding}. {mend}")
    return _stream(data, encoding)


def _mended(run: re.Match[bytes]) -> bytes:
    text = run[0].decode("utf-8", "surrogateescape")
    return "".join(
        bytes([ord(c) - 0xDC00]).decode("cp1252", "replace") if "\udc80" <= c <= "\udcff" else c
        for c in text
    ).encode()
