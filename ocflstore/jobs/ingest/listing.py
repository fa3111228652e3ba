"""A list of sources: JSON Lines, or CSV as any spreadsheet saves it."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from ...backends.locate import is_url
from ...backends.oserrors import storage_error
from ...model import limits
from ...model.errors import LimitError, RefusedError, SourceNotFoundError, UsageError
from ...model.findings import Finding
from ...model.jsontext import parse_json
from ...model.text import decode_text, evident_encoding, known_encoding
from ..local_files import Path
from ..report import JobItem, failure
from .columns import FIELDS, Columns, time_of_creation
from .entries import SourceEntry

_DELIMITERS = ",;\t|"
_ROWS_ABOVE_HEADER = 50
_REMARK = re.compile(r"^[ \t]*(#|//|```).*", re.MULTILINE)
_UNDECODED = "\udc80-\udcff"

_Rows = Iterator[tuple[str, list[tuple[str, Any]] | str]]
"""Where each row is, and its headings with their cells or what is wrong with it."""


def read_list(
    path: Path, encoding: str | None, chosen: Mapping[str, str]
) -> Iterator[SourceEntry | JobItem]:
    """A list that breaks off raises on the way, so read it to its end before storing anything."""
    columns = Columns(chosen)
    text, is_guess = _text_of(path, encoding)
    text = text.removeprefix("\ufeff").rstrip("\x1a\0")
    bare = _REMARK.sub("", text)
    if re.match(r"\s*(\{|\[\s*[{\]])", bare):
        rows = _json_rows(bare, path)
    elif text.strip():
        rows = _csv_rows(text, path, columns)
    else:
        return
    folder = os.path.dirname(os.path.abspath(path))
    for place, row in rows:
        try:
            yield _entry(row, columns, folder, is_guess)
        except ValueError as error:
            yield failure(RefusedError(f"{place} of {path}: {error}"), source=str(path))


def _text_of(path: Path, encoding: str | None) -> tuple[str, bool]:
    """The list's text, and whether its encoding had to be guessed."""
    if encoding and not known_encoding(encoding):
        raise UsageError(f"the encoding {encoding!r} is unknown")
    try:
        with open(path, "rb") as file:
            limits.METADATA_BYTES.check(os.fstat(file.fileno()).st_size, str(path))
            data = file.read()
    except FileNotFoundError:
        raise SourceNotFoundError(f"there is no list {path}") from None
    except OSError as error:
        raise storage_error(error, "read", str(path)) from error
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise RefusedError(f"{path} is a workbook; save it as CSV")
    text = "" if encoding or evident_encoding(data) else data.decode(errors="surrogateescape")
    stray = re.search(f"[{_UNDECODED}]", text)
    # Read in a code page, the good letters of a UTF-8 list would turn into other ids.
    if stray and re.search(f"[^\0-\x7f{_UNDECODED}]", text):
        line = text.count("\n", 0, stray.start()) + 1
        raise RefusedError(
            f"line {line} of {path} is not UTF-8, though other text in it is; "
            "correct it, or name the list's code page with --encoding"
        )
    try:
        if encoding and not evident_encoding(data):
            return data.decode(encoding), False
        return decode_text(data), bool(stray)
    except UnicodeError as error:
        raise RefusedError(f"cannot read {path}: {error}") from None


def _json_rows(text: str, path: Path) -> _Rows:
    def cells(value: Any) -> list[tuple[str, Any]] | str:
        if not isinstance(value, dict):
            return "it is not a JSON object"
        return list(value.items())

    if text.lstrip().startswith("["):
        try:
            values = parse_json(text.encode(), str(path))
        except ValueError as error:
            raise RefusedError(f"{path} is not JSON: {error}") from None
        yield from ((f"item {number}", cells(value)) for number, value in enumerate(values, 1))
        return
    for number, line in enumerate(_lines(text), 1):
        try:
            if line.strip():
                yield f"line {number}", cells(parse_json(line.encode(), f"line {number}"))
        except (ValueError, LimitError) as error:
            yield f"line {number}", f"it is not JSON: {error}"


def _lines(text: str) -> Iterator[str]:
    return io.StringIO(text, newline=None)


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _find_header(text: str, path: Path, columns: Columns) -> tuple[str, int]:
    """The delimiter and the row that give the most known columns, `source` among them."""
    best = (0, 0, 0)
    widest: list[str] = []
    for rank, delimiter in enumerate(_DELIMITERS):
        for index, row in enumerate(islice(_reader(_lines(text), delimiter), _ROWS_ABOVE_HEADER)):
            widest = max(widest, [cell.strip() for cell in row if cell.strip()], key=len)
            if "source" in (fields := set(columns.fields(row))):
                best = max(best, (len(fields), -index, -rank))
    if not best[0]:
        raise RefusedError(
            f"{path} has no source column: its header row has {', '.join(map(repr, widest[:20]))}. "
            "Head one column 'source', or name it with --column source=HEADING"
        )
    return _DELIMITERS[-best[2]], -best[1]


def _csv_rows(text: str, path: Path, columns: Columns) -> _Rows:
    try:
        delimiter, above = _find_header(text, path, columns)
        reader = _reader(_lines(re.sub(r'" +(?=[\r\n]|\Z)', '"', text)), delimiter)
        header = next(islice(reader, above, None))
        fields = columns.fields(header)
        labels = [label.strip().lower() for label in header]
        if repeated := next((name for name in FIELDS if fields.count(name) > 1), None):
            raise RefusedError(f"{path} has two columns called {repeated}")
        if absent := columns.absent(header):
            raise RefusedError(f"{path} has no column {absent[0]!r}")
        for row in reader:
            place = f"line {reader.line_num}"
            if any(cell.strip() for cell in row[len(header) :]):
                yield place, f"it has more cells than the header; quote those with {delimiter!r}"
            elif any(map(str.strip, row)) and [cell.strip().lower() for cell in row] != labels:
                yield place, list(zip(header, row, strict=False))
    except csv.Error as error:
        raise RefusedError(f"{path} is not CSV: {error}") from None
    if _ends_inside_quotes(text, delimiter):
        raise RefusedError(f"{path} has a quote that is never closed")


def _ends_inside_quotes(text: str, delimiter: str) -> bool:
    """A quote that is never closed would swallow the rows after it, unless the reader is strict."""
    is_at_end = False

    def lines() -> Iterator[str]:
        nonlocal is_at_end
        yield from _lines(text)
        is_at_end = True

    try:
        for _ in _reader(lines(), delimiter, strict=True):
            pass
    except csv.Error:
        return is_at_end
    return False


def _entry(
    row: list[tuple[str, Any]] | str, columns: Columns, folder: str, is_guess: bool
) -> SourceEntry:
    if isinstance(row, str):
        raise ValueError(row)
    cells: dict[str, str | None] = {}
    given = columns.cells(row)
    for name in FIELDS:
        value = given.get(name)
        if value is not None and type(value) not in (str, int):
            raise ValueError(f"its {name} is not text")
        cells[name] = None if value is None else str(value).strip().rstrip("\0").strip() or None
    source = cells.pop("source")
    if source is None or "\0" in source:
        raise ValueError("it has no source")
    if re.fullmatch(r"\d[.,]\d+E\+\d\d", cells["id"] or ""):
        raise ValueError(f"the id {cells['id']} is a rounded number; format the column as text")
    cells["created"] = cells["created"] and time_of_creation(cells["created"])
    findings = columns.ignored(label for label, value in row if value not in ("", None))
    if is_guess and not all(text.isascii() for text in filter(None, (source, *cells.values()))):
        message = "the list is not Unicode, and was read as Windows-1252; --encoding names another"
        findings.append(Finding("list-encoding", "note", message))
    if not unicodedata.is_normalized("NFC", cells["id"] or ""):
        message = "the id's accents are separate characters, so a typed id will not match it"
        findings.append(Finding("list-id", "warning", message))
    return SourceEntry((_located(source, folder),), findings=tuple(findings), **cells)


def _located(source: str, folder: str) -> str:
    """A relative path starts at the list's folder, or failing that, at the current one."""
    if is_url(source):
        return source
    # Systems differ in whether an accent is a character of its own.
    forms = (source, *(unicodedata.normalize(form, source) for form in ("NFC", "NFD")))
    # Names on the disk are taken to be UTF-8, whatever the locale.
    forms = tuple(os.fsdecode(form.encode(errors="surrogateescape")) for form in forms)
    spellings = dict.fromkeys(text for form in forms for text in (form, form.replace("\\", "/")))
    places = [os.path.join(start, text) for start in (folder, os.getcwd()) for text in spellings]
    return next(filter(os.path.lexists, places), places[0])
