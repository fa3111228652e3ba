"""No input gives a traceback, and what is past a limit is refused at little cost."""

import bz2
import functools
import gzip
import hashlib
import json
import resource
import struct
import zipfile
import zlib
from random import Random

import pytest

from ocflstore import audit, status
from support import journals, packages
from support.files import ID, MIB, cli_json, make_folder
from support.fuzzing import TARGETS, Target, mutated
from support.tars import header


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.slow
@pytest.mark.long
def test_mutated_files_raise_only_our_errors(name):
    target, random, tried = Target(name), Random(0), set()
    rounds = 60 if name == "journal" else 250  # Each of those has a whole audit.
    for _ in range(rounds):
        data = random.choice(target.seeds)
        for _ in range(random.randint(1, 3)):
            data = mutated(data, random)
        target(data)
        tried.add(data)
    assert len(tried) > rounds * 0.6


def _capped():
    resource.setrlimit(resource.RLIMIT_DATA, (400 * MIB, 400 * MIB))
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


def _sparse(path, size):
    with path.open("ab") as file:
        file.truncate(size)


def _huge_inventory(folder, root):
    _sparse(next(root.glob("a/*/inventory.json")), 2**33)
    return ["ls", "a"]


def _deep_inventory(folder, root):
    next(root.glob("a/*/inventory.json")).write_text("[" * 10**6)
    return ["ls", "a"]


def _huge(files, name):
    def make(folder, root):
        _sparse(make_folder(folder, files) / name, 2**33)
        return ["check", folder]

    return make


def _holding(files):
    return lambda folder, root: ["put", make_folder(folder, files), ID]


def _expanding(folder, root):
    data = gzip.compress(header("a", 2**32)) + gzip.compress(bytes(16 * MIB)) * 257
    return ["put", make_folder(folder, {"a.tgz": data}) / "a.tgz", ID, "--unpack"]


def _many_zip_members(folder, root):
    count = 2_100_000
    entry = struct.pack("<4s6H3L5H2L", b"PK\1\2", 20, 20, *[0] * 7, 1, *[0] * 6) + b"a"
    start = struct.pack("<4s5H3L2H", b"PK\3\4", 20, *[0] * 7, 1, 0) + b"a"
    size = count * len(entry)
    end = struct.pack("<4sQ2H2L4Q", b"PK\6\6", 44, 45, 45, 0, 0, count, count, size, len(start))
    end += struct.pack("<4sLQL", b"PK\6\7", 0, len(start) + size, 1)
    end += struct.pack("<4s4H2LH", b"PK\5\6", 0, 0, 0xFFFF, 0xFFFF, size, len(start), 0)
    return ["check", make_folder(folder, {"a.zip": start + entry * count + end}) / "a.zip"]


_DEEP_XML = "<a>" * 10**5 + "</a>" * 10**5
_DEEP_TURTLE = "<> <a:b> " + "[ <a:b> " * 10**5 + "1" + "]" * 10**5 + " ."
PAST_A_LIMIT = {
    "inventory size": ("INVENTORY_BYTES", _huge_inventory),
    "inventory nesting": ("NESTING", _deep_inventory),
    "RO nesting": ("NESTING", _holding(packages.bundle() | {".ro/manifest.json": "[" * 10**6})),
    "METS nesting": ("NESTING", _holding(packages.aip(more=_DEEP_XML))),
    "RDF/XML nesting": ("NESTING", _holding(packages.iirds(packages.iirds_rdf(_DEEP_XML)))),
    "bag manifest size": ("METADATA_BYTES", _huge(packages.bag({"a": ""}), "manifest-sha256.txt")),
    "METS size": ("METADATA_BYTES", _huge(packages.aip(), "METS.xml")),
    "RO size": ("METADATA_BYTES", _huge(packages.bundle(), ".ro/manifest.json")),
    "RDF size": ("METADATA_BYTES", _huge(packages.iirds(), "META-INF/metadata.rdf")),
    "expansion": ("EXPANSION", _expanding),
    "ZIP members": ("ARCHIVE_MEMBERS", _many_zip_members),
    "id": ("ID_BYTES", lambda folder, root: ["path", "x" * 4097]),
    "path": ("PATH_BYTES", lambda folder, root: ["mv", "a", "a", "x" * 32769]),
}


@pytest.fixture
def capped(local, tmp_path):
    """Runs the command that `make` returns, with 400 MiB and 20 s of processor time."""
    local.create().put(b"1", "a", name="a")

    def run(make, expect=1):
        arguments = [*make(tmp_path / "source", local.location), "-r", local.location]
        return cli_json(*arguments, expect=expect, preexec_fn=_capped)[0]

    return run


@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_a_refusal_names_the_limit_and_how_to_raise_it(capped, case):
    variable, make = PAST_A_LIMIT[case]
    line = capped(make)
    assert line["error"] == "limit"
    assert f"set OCFLSTORE_MAX_{variable} to raise it" in line["message"]


_COPY = "00000001.00000002"
_LINE = {"type": "check", "time": "2026-01-01T00:00:00.000Z", "id": "a:1"}


def _repeated(text, times):
    """One gzip member. A full flush makes its blocks the same each time, and so quick to make."""
    packer = zlib.compressobj(wbits=31)
    first, block = (packer.compress(text) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    return first + block * (times - 1)


def _huge_head():
    name, _ = journals.packed(_COPY, b"", b"")
    data = _repeated(b" " * MIB, 1024)
    return name.replace(journals.label_of(name)[-16:], hashlib.sha256(data).hexdigest()[:16]), data


def _with_body(text, times):
    return journals.packed(_COPY, journals.head_for(_COPY), _repeated(text, times))


_LONG_LINE = json.dumps(_LINE).encode() + b" " * MIB + b"\n"
PAST_A_LIMIT_OF_THE_JOURNAL = [
    pytest.param("HEAD_BYTES", _huge_head),
    pytest.param("LINE_BYTES", lambda: _with_body(b" " * MIB, 1024)),
    pytest.param("EXPANSION", lambda: _with_body(_LONG_LINE, 30)),
    # What comes before the limit is then more than the memory.
    pytest.param("EXPANSION", lambda: _with_body(_LONG_LINE, 800), marks=pytest.mark.thorough),
]


@pytest.mark.slow
@pytest.mark.parametrize(("variable", "make"), PAST_A_LIMIT_OF_THE_JOURNAL)
def test_a_journal_file_past_a_limit_is_a_concern_that_names_the_limit(local, variable, make):
    local.create().put(b"1", "a", name="a")
    name, data = make()
    local.write(name, data)
    (finding,) = cli_json("events", "-r", local.location, expect=1, preexec_fn=_capped)[-1][
        "findings"
    ]
    assert (finding["code"], finding["path"]) == ("journal-damaged", name)
    assert f"set OCFLSTORE_MAX_JOURNAL_{variable} to raise it" in finding["message"]
    assert [each.code for each in status(local.open()).concerns][:1] == ["journal-lost"]


@pytest.mark.parametrize(
    "change",
    [
        {"time": "2026-13-01T00:00:00.000Z"},
        {"id": "\ud800"},
        {"versions": -1},
        {"order": 2**70},
        {"path": "../outside"},
        {"findings": [None]},
        {"draft": "x"},
        {"type": None},
    ],
    ids=lambda change: next(iter(change)),
)
def test_an_impossible_line_of_the_journal_is_damage(local, change):
    store = local.create()
    body = gzip.compress(json.dumps(_LINE | change).encode() + b"\n")
    name, data = journals.packed(_COPY, journals.head_for(_COPY), body)
    local.write(name, data)
    (failure,) = audit(store).failures
    assert [(each.code, each.path) for each in failure.findings] == [("journal-damaged", name)]
    assert status(store).verdict == "attention"


def test_a_check_under_a_clock_that_was_never_set_is_no_damage(local):
    store = local.create()
    store.put(b"1", "a:1", name="a")
    assert audit(store).ok
    copy = journals.copy_of(*journals.journal_files(local))
    line = _LINE | {"id": "gone", "time": "1970-01-01T00:00:00.000Z"}
    body = gzip.compress(json.dumps(line).encode() + b"\n")
    local.write(*journals.packed(copy, journals.head_for(copy), body))
    assert journals.faults(store) == {"gone": {"object-vanished"}}


@pytest.mark.slow
def test_deep_turtle_does_not_crash_its_parser(capped):
    files = packages.conservancy({"obj/a.ttl": _DEEP_TURTLE})
    assert capped(_holding(files), expect=0)["changed"]


@pytest.mark.slow
def test_a_bzip2_member_of_zeros_takes_little_memory(capped):
    def make(folder, root):
        stream = bz2.compress(bytes(32 * MIB)) * 16
        crc = functools.reduce(lambda crc, _: zlib.crc32(bytes(32 * MIB), crc), range(16), 0)
        folder.mkdir()
        path = packages.packed_zip(folder / "a.zip", stream, zipfile.ZIP_BZIP2, 512 * MIB, crc)
        return ["put", path, ID, "--unpack", "--dry-run"]

    assert capped(make, expect=0)["added"] == 1


def test_a_limit_can_be_raised(capped, monkeypatch):
    monkeypatch.setenv("OCFLSTORE_MAX_PATH_BYTES", "40000")
    assert capped(PAST_A_LIMIT["path"][1], expect=0)["version"] == "v2"
