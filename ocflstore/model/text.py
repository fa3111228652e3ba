"""Text files as people save them: in any encoding of Unicode, or in a Windows code page."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BY_ZEROS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


def evident_encoding(start: bytes) -> str | None:
    """The encoding that a byte order mark shows, or the zero bytes in the first letters."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    return _BY_ZEROS.get(tuple(byte == 0 for byte in start[:4]))  # type: ignore[arg-type]


def known_encoding(name: str) -> str | None:
    """Python's name for a character set; None also for its codecs that are not one."""
    try:
        canonical = codecs.lookup(name).name
        "".encode(canonical)
    except (LookupError, ValueError):
        return None
    return None if "escape" in canonical or canonical in ("idna", "punycode") else canonical


def decode_legacy(data: bytes) -> str:
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def decode_text(data: bytes) -> str:
    """Raises ValueError only if the bytes contradict their own byte order mark."""
    if encoding := evident_encoding(data):
        return data.decode(encoding)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return decode_legacy(data)
