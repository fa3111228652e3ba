"""The beginning of a stored file as text. A wrong guess would garble it, so little is guessed."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ..model.errors import UsageError
from ..model.text import evident_encoding, known_encoding

TEXT_BYTES = 64 << 10
ENCODINGS = {
    "utf-8": "Unicode (UTF-8)",
    "cp1252": "Western European (Windows-1252)",
    "cp850": "Western European (DOS 850)",
    "mac-roman": "Western European (Mac Roman)",
    "cp1250": "Central European (Windows-1250)",
    "iso8859-2": "Central European (ISO 8859-2)",
    "cp1257": "Baltic (Windows-1257)",
    "cp1251": "Cyrillic (Windows-1251)",
    "koi8-r": "Cyrillic (KOI8-R)",
    "cp866": "Cyrillic (DOS 866)",
    "cp1253": "Greek (Windows-1253)",
    "cp1254": "Turkish (Windows-1254)",
    "cp1255": "Hebrew (Windows-1255)",
    "cp1256": "Arabic (Windows-1256)",
    "cp874": "Thai (Windows-874)",
    "cp932": "Japanese (Shift JIS)",
    "euc_jp": "Japanese (EUC-JP)",
    "gb18030": "Simplified Chinese (GB 18030)",
    "cp950": "Traditional Chinese (Big5)",
    "cp949": "Korean (EUC-KR)",
}
_DECLARED = re.compile(
    rb"""(?:\A\s*<\?xml[^>]*?encoding|<meta[^>]*?charset)\s*=\s*["']?([\w.:-]{1,40})""", re.I
)
_CONTROLS = re.compile("[\0-\b\x0e-\x19]")
_LETTERS = "À-ÖØ-öø-ÿŒœŠšŽžŸ"
# Western text has few accented letters in a row, and no other sign inside a word.
_NOT_WESTERN = re.compile(
    rf"[{_LETTERS}]{{4}}|(?<![A-Za-z{_LETTERS}])[{_LETTERS}]{{3}}(?![A-Za-z])"
    rf"|[A-Za-z{_LETTERS}][^\0-\x7f{_LETTERS}’‘´–—…·\xa0\xad]+[A-Za-z{_LETTERS}]"
    r"|[^\0-\x7f]{5}|[ƒˆ˜¤¦¨¬¯¸]"
)


class Text(NamedTuple):
    text: str | None
    """None if it seems to be text, in an encoding that nothing tells."""
    encoding: str | None
    is_certain: bool = True


def _decoded(data: bytes, encoding: str, is_cut: bool, errors: str = "strict") -> str:
    return codecs.getincrementaldecoder(encoding)(errors).decode(data, final=not is_cut)


def _certain_encodings(data: bytes) -> Iterator[str | None]:
    """What is valid UTF-8 is hardly ever anything else, whatever it declares."""
    if evident := evident_encoding(data):
        yield evident
        return
    if b"\x1b$B" in data:
        yield "iso2022_jp"
    yield "utf-8"
    if declared := _DECLARED.search(data[:2048]):
        name = known_encoding(declared[1].decode())
        if name and not name.startswith("utf"):
            yield {"iso8859-1": "cp1252", "shift_jis": "cp932"}.get(name, name)


def text_in(data: bytes, is_cut: bool, chosen: str | None) -> Text | None:
    """None if it is no text."""
    if chosen and chosen not in ENCODINGS:
        raise UsageError(f"the encoding must be one of {', '.join(ENCODINGS)}")
    if data.startswith(b"%PDF"):
        return None
    for encoding in () if chosen else filter(None, _certain_encodings(data)):
        with suppress(UnicodeError):
            text = _decoded(data, encoding, is_cut)
            return None if _CONTROLS.search(text) else Text(text, encoding)
    text = _decoded(data, chosen or "cp1252", is_cut, "replace")
    if _CONTROLS.search(text):
        return None
    if not chosen and ("\ufffd" in text or _NOT_WESTERN.search(text)):
        return Text(None, None, False)
    return Text(text, chosen or "cp1252", False)
