"""Reading a donor's list of checksums, in whichever form it comes."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ...backends.oserrors import storage_error
from ...model import limits
from ...model.digests import HASHERS
from ...model.errors import RefusedError, SourceNotFoundError
from ...model.text import decode_legacy, evident_encoding

_BY_LENGTH = {32: "md5", 40: "sha1", 56: "sha224", 64: "sha256", 96: "sha384", 128: "sha512"}
_HEX = "[0-9A-Fa-f]{32,128}"
_NAME = r"[A-Za-z][\w/-]{1,15}"
_FORMS = tuple(
    map(
        re.compile,
        (
            rf"(?P<name>{_NAME}) ?\((?P<path>.*)\) ?= ?(?P<hex>{_HEX})\s*",  # BSD and OpenSSL
            rf"(?P<hex>{_HEX})(?:(?: [ *]| |\t\*?)(?P<path>.*))?",  # md5sum and its like
            rf"(?P<name>{_NAME}) +(?P<hex>{_HEX}) +(?P<path>.*?)\s*",  # a table of PowerShell's
            rf"(?P<name>(?i:md5|sha-?\d+|\(stdin\))) *[:=] *(?P<hex>{_HEX})\s*(?P<path>)",
            rf"(?P<path>.*?[^\s:]) *:?\s+(?P<hex>{_HEX})\s*",  # the name first
        ),
    )
)
_REMARK = re.compile(r"\s*(#|;|//|```|%%%%|sep=|-+[- ]*$|$)")
_TOTAL = re.compile(r"\s*(grand )?(totals?|totaal|totale|sum|summe|gesamt):?\s*", re.IGNORECASE)
_ALGORITHM = re.compile(r"(md|sha|blake|ripe)[\w/-]{1,8}", re.IGNORECASE)
_GARBLED = re.compile(r"(?<!\w)(?=\d*[a-f])[\da-f]{8}|[\da-f]{15}|\d[.,]\d+E\+\d", re.IGNORECASE)
"""What is left of a checksum that was cut off or rounded, as opposed to a word or a date."""
_LABEL = re.compile("hash|checksum|digest|fixity|md5|sha|sum", re.IGNORECASE)
_CUT_OFF = re.compile(r"^\W*[\da-f]{8}|[\da-f]{15}", re.IGNORECASE)
"""What is left of a checksum that was cut off, as opposed to an accession number in a title."""
_UNUSUAL = re.compile(
    r"(?<![a-z0-9])(sha3(?!84)|b2|b3|blake(?:2[bs]?|3)?)(?:sums?)?(?![a-z])(?!.*\.(?:md5|sha-?\d))",
    re.IGNORECASE,
)
"""Only a list's name shows these algorithms, since their digests are as long as the usual ones."""
_SHORT_NAMES = {"b2": "blake2b", "blake": "blake2b", "blake2": "blake2b", "b3": "blake3"}
_ESCAPES = {"\\\\": "\\", "\\n": "\n", "\\r": "\r"}
_DELIMITERS = ",;\t|"


class ListRow(NamedTuple):
    line: int
    names: tuple[str, ...]
    """The cells that may be its path. Which column that is, only the source can tell."""
    digests: tuple[tuple[str, str], ...]
    """Each algorithm, with its value in lower case."""


class BadLine(NamedTuple):
    reason: str
    is_garbled: bool = True
    """Whether it has what is left of a checksum. Otherwise it may be a remark or a signature."""


class ChecksumList(NamedTuple):
    name: str
    rows: tuple[ListRow, ...]
    bad_lines: tuple[BadLine, ...] = ()
    is_guess: bool = False
    """It is a table with a column that looks like checksums, and no heading says that they are."""
    subject: str | None = None
    """For a sidecar, the file that it is about, whatever name its rows have."""


def read_checksums(file: str | os.PathLike[str]) -> ChecksumList:
    """A list that the user has named. No line that may be meant as a checksum is passed over."""
    where = os.fspath(file)
    try:
        with open(file, "rb") as opened:
            data = opened.read(limits.METADATA_BYTES.value + 1)
    except FileNotFoundError:
        raise SourceNotFoundError(f"there is no list of checksums {where}") from None
    except OSError as error:
        raise storage_error(error, "read", where) from error
    limits.METADATA_BYTES.check(len(data), where)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise RefusedError(f"{where} is a workbook; save it as CSV")
    found = parse_checksums(data, where)
    if found.bad_lines:
        raise RefusedError(f"{where} is no usable list of checksums: {found.bad_lines[0].reason}")
    if not found.rows:
        raise RefusedError(f"{where} has no checksums")
    return found


def parse_checksums(data: bytes, name: str) -> ChecksumList:
    """This never refuses a list. What cannot be read of it ends up in its `bad_lines`."""
    lines = _lines(data)
    items: list[ListRow | BadLine] = []
    is_guess = False
    try:
        if any(line.startswith("%%%% HASHDEEP") for line in lines[:5]):
            items += _hashdeep(lines)
        elif delimiter := _delimiter(lines):
            table = _ChecksumTable(lines, delimiter)
            items += table.items()
            is_guess = not table.is_labelled
        else:
            items += _plain(lines, _algorithm_in_name(name))
    except csv.Error as error:
        items.append(BadLine(str(error)))
    rows = tuple(item for item in items if isinstance(item, ListRow))
    bad_lines = tuple(item for item in items if isinstance(item, BadLine))
    return ChecksumList(name, rows, bad_lines, is_guess)


def _algorithm_in_name(file: str) -> str:
    found = _UNUSUAL.search(os.path.basename(file))
    word = found[1].lower() if found else ""
    return _SHORT_NAMES.get(word, word)


def _row(line: int, names: tuple[str, ...], stated: Iterable[tuple[str, str]]) -> ListRow | BadLine:
    """`stated` has each checksum with what the list calls its algorithm."""
    try:
        return ListRow(line, names, tuple(_digest(value, label, line) for value, label in stated))
    except ValueError as error:
        return BadLine(str(error))


def _lines(data: bytes) -> list[str]:
    """md5sum writes names as they are on the disk, so each line may have its own encoding."""
    if encoding := evident_encoding(data):
        data = data.decode(encoding, "replace").encode()

    def decoded(line: bytes) -> str:
        try:
            return line.decode()
        except UnicodeError:
            return decode_legacy(line)

    text = data.rstrip(b"\x1a\0")
    return [decoded(line).lstrip("\ufeff") for line in re.split(b"\r\n|[\r\n\0]", text)]


def _digest(value: str, name: str, line: int) -> tuple[str, str]:
    """A checksum's length tells its algorithm, unless the list's `name` for it says otherwise."""
    label = re.sub("[^a-z0-9]", "", name.lower())
    algorithm = usual = _BY_LENGTH.get(len(value))
    if label.startswith("blake2b"):
        algorithm = f"blake2b-{4 * len(value)}" if len(value) > 32 else usual
    elif label == "sha512256":
        algorithm = "sha512/256"
    elif re.match("sha3(?!84)|blake|ripemd|rmd|tiger|whirlpool|xxh|md[24]", label):
        raise ValueError(f"line {line} has the algorithm {name}, which ocflstore lacks")
    elif (stated := re.search("md5|sha(1|224|256|384|512)", label)) and stated[0] != usual:
        algorithm = None
    if algorithm not in HASHERS:
        raise ValueError(f"the checksum in line {line} has {len(value)} digits, which is wrong")
    return algorithm, value.lower()


def _match(line: str) -> re.Match[str] | None:
    text = line.lstrip().removeprefix("\\")
    return next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)


def _plain(lines: list[str], name: str) -> Iterator[ListRow | BadLine]:
    has_begun = False
    for number, line in enumerate(lines, 1):
        if match := _match(line):
            has_begun = True
            path = match["path"] or ""
            if line.startswith("\\"):
                path = re.sub(r"\\.", lambda found: _ESCAPES.get(found[0], found[0]), path)
            yield _row(number, (path,), [(match["hex"], match.groupdict().get("name") or name)])
        elif not _REMARK.match(line) and (has_begun or _GARBLED.search(line)):
            is_cut_off = bool(_CUT_OFF.search(line))
            yield BadLine(f"line {number} is not a checksum and a path", is_cut_off)


def _hashdeep(lines: list[str]) -> Iterator[ListRow | BadLine]:
    columns: list[str] = []
    for number, line in enumerate(lines, 1):
        if line.startswith("%%%% ") and "," in line:
            columns = line[5:].strip().split(",")
        elif not _REMARK.match(line):
            cells = dict(zip(columns, line.split(",", len(columns) - 1), strict=False))
            known = [name for name in columns if name in ("md5", "sha1", "sha256", "sha512")]
            if known and "filename" in cells:
                yield _row(number, (cells["filename"],), ((cells[name], name) for name in known))
            else:
                yield BadLine(f"line {number} does not have the columns of its heading")


def _bare(cell: str) -> str | None:
    """The checksum in a cell, which a spreadsheet may have wrapped to keep it as text."""
    match = re.fullmatch(rf"""\s*(?:='?"?|'|0x|{_NAME}:)?({_HEX})"?\s*""", cell)
    return match[1] if match else None


def _delimiter(lines: list[str]) -> str | None:
    """The delimiter that makes most checksums whole cells. None if the list is no table."""
    samples = [line for line in lines[:200] if re.search(_HEX, line)]

    def score(delimiter: str) -> int:
        rows = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in samples
        )
        return sum(len(cells) > 1 and any(map(_bare, cells)) for cells in rows)

    best = max(_DELIMITERS, key=score)
    return best if 2 * score(best) > len(samples) else None


class _ChecksumTable:
    """The first row that has a checksum shows which columns have them, and where the heading is."""

    def __init__(self, lines: list[str], delimiter: str) -> None:
        text = io.StringIO("\n".join(lines))
        self._reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
        self._heading: list[str] = []
        self._columns: list[int] = []

    def _label(self, column: int) -> str:
        return self._heading[column] if column < len(self._heading) else ""

    @property
    def is_labelled(self) -> bool:
        return any(_LABEL.search(self._label(column)) for column in self._columns)

    def items(self) -> Iterator[ListRow | BadLine]:
        above: list[tuple[int, list[str]]] = []
        for cells in self._reader:
            number = self._reader.line_num
            values = [_bare(cell) for cell in cells]
            if not self._columns and not any(values):
                above.append((number, cells))
                continue
            if not self._columns:
                yield from self._find_heading(above, values)
                self._columns = _checksum_columns(values, dict(enumerate(self._heading)))
            has_checksum = any(values[at] for at in self._columns if at < len(values))
            if cells != self._heading and (has_checksum or not _is_aside(cells)):
                yield self._item(number, cells, values)

    def _item(self, number: int, cells: list[str], values: list[str | None]) -> ListRow | BadLine:
        filled = [at for at in self._columns if at < len(cells) and cells[at].strip()]
        if not filled or not all(values[at] for at in filled):
            # A folder's row has no checksum at all.
            return _lacks_checksum(number, is_garbled=bool(filled))
        others = tuple(cell for at, cell in enumerate(cells) if at not in self._columns)
        names_it = "algo" in "".join(self._heading).lower()
        stated = next((cell for cell in others if names_it and _ALGORITHM.fullmatch(cell)), "")
        return _row(
            number, others, ((values[at] or "", stated or self._label(at)) for at in filled)
        )

    def _find_heading(
        self, above: list[tuple[int, list[str]]], first: list[str | None]
    ) -> Iterator[BadLine]:
        """Yields the rows above the `first` that has a checksum which seem to have lost theirs."""
        is_labelled = False
        for number, cells in above:
            own = " ".join(cell for cell, value in zip(cells, first, strict=False) if value)
            if _LABEL.search(own):
                self._heading = cells
                is_labelled = True
            elif not _is_aside(cells) and (is_labelled or _GARBLED.search(own)):
                yield _lacks_checksum(number, is_garbled=bool(own.strip()))
            elif sum(map(bool, cells)) > 1 and not is_labelled:
                self._heading = cells


def _lacks_checksum(number: int, *, is_garbled: bool) -> BadLine:
    reason = f"line {number} lacks a whole checksum; a spreadsheet may have rounded it"
    return BadLine(reason, is_garbled)


def _is_aside(cells: list[str]) -> bool:
    """An empty row, a remark, or a sum below the table."""
    filled = [cell for cell in cells if cell.strip()] or [""]
    return bool(_TOTAL.fullmatch(filled[0]) or (len(filled) == 1 and _REMARK.match(filled[0])))


def _checksum_columns(values: list[str | None], labels: dict[int, str]) -> list[int]:
    """The heading goes first, since an identifier or a file's name may look like a checksum."""
    found = [at for at, value in enumerate(values) if value]
    chosen = [
        at
        for at, label in labels.items()
        if _LABEL.search(label)
        and (at in found or re.fullmatch("(?i)(md5|sha-?[0-9]+)", label.strip()))
    ]
    return chosen if set(chosen) & set(found) else found
