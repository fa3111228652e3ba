"""Each parser, reached through the public interface with one file replaced by arbitrary bytes.

`python -m support.fuzzing TARGET -max_total_time=300`, in `tests`, runs atheris on one.
"""

import base64
import gzip
import hashlib
import io
import json
import os
import re
import subprocess
import sys
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from random import Random

from fs.memoryfs import MemoryFS

import ocflstore
from ocflstore import Backend, Entry, MissingFileError, OcflStoreError, Store
from ocflstore.backends.pyfs import PyFilesystemBackend
from ocflstore.cli.premis import write_premis
from ocflstore.journal.marker import name_of_copy

from . import journals, packages
from .files import ID, PROJECT

_VALUES = (None, True, 0, -1, 1e308, 2**70, "", ".", "..", "/", "v0", "v1", "v9", "\0", "\ud800")
_WORDS = (b"", b"..", b"/", b"\\", b"%", b"%00", b"%ff", b":", b"-1", b"9" * 5000, b"\xff", b"\0")
_WORDS += (
    b"//[",
    b"file://",
    "²".encode(),
    b"&#0;",
    b"\r",
    b"\n ",
    b"UTF-16",
    b"idna",
    b"METS.xml",
)


class Files(Backend):
    location = "memory"

    def __init__(self, files):
        self._files = packages.as_bytes(files)

    def stat(self, path):
        if path in self._files:
            return Entry(path, "file", len(self._files[path]))
        return Entry(path, "folder") if any(self.entries(path)) else None

    def entries(self, folder, prefix=""):
        start, found = folder + "/" * bool(folder), {}
        for path, data in self._files.items():
            if path.startswith(start + prefix):
                name, slash, _ = path[len(start) :].partition("/")
                found[name] = Entry(name, "folder") if slash else Entry(name, "file", len(data))
        return iter(found.values())

    def open(self, path):
        if path not in self._files:
            raise MissingFileError(path)
        return io.BytesIO(self._files[path])


@cache
def _root(layout, **options):
    memory = MemoryFS()
    store = Store.create(memory, layout=layout, layout_options=options)
    with suppress(ocflstore.LayoutError):
        for data in (b"1", b"2"):
            made = {"created": packages.NOW, "user": "U", "address": "a:b", "fixity": ["md5"]}
            store.put(data, "a", name="b/c", **made)
    return {path[1:]: memory.readbytes(path) for path in memory.walk.files()}


def _try(*calls):
    for call in calls:
        with suppress(OcflStoreError):
            call()


def _use_root(files):
    store = Store.open(Files(files), jobs=1)
    verdicts = list(store.validate())
    _try(
        store.info,
        lambda: list(store),
        lambda: store.path(ID),
        lambda: store.path("a"),
        lambda: store.object("a").info(),
        lambda: store.object("a").log("b"),
        lambda: store.diff("a"),
        lambda: store.put(b"3", "a", name="d", merge=True, fixity=["md5"], dry_run=True),
        lambda: store.get("a", io.BytesIO(), format="zip"),
        lambda: store.get("a", io.BytesIO(), kind="bagit"),
    )
    if verdicts[0].valid and verdicts[0].id == "a" and not verdicts[0].findings[1:]:
        with suppress(ocflstore.LayoutError):
            store.object("a").files()  # what the validator passes, the reader must take


def _inventory(files, path, data):
    """With a sidecar that matches, or nothing would get past that check."""
    sidecar = f"{hashlib.sha512(data).hexdigest()} inventory.json"
    copies = [path, "a/v2/inventory.json"] if path == "a/inventory.json" else [path]
    _use_root(files | dict.fromkeys(copies, data) | {f"{copy}.sha512": sidecar for copy in copies})


def _layout(files, path, data):
    _use_root(files | {path: data})


def _package(files, path, data):
    with suppress(ocflstore.LimitError):
        ocflstore.check_package(Files(files | {path: data}), jobs=1)


def _archive(files, path, data):
    with suppress(ocflstore.RefusedError, ocflstore.UsageError):
        ocflstore.check_package(data, jobs=1)


def _facts(files, path, data):
    store = Store.create(MemoryFS())
    store.put(Files(files | {path: data}), "a")
    store.get("a", io.BytesIO(), format="tar")
    with tempfile.TemporaryDirectory() as folder:
        store.get("a", Path(folder, "out"))
        assert os.listdir(folder) == ["out"]
        subprocess.run(["chmod", "-R", "u+rwx", folder], check=True)
    with store.edit("a") as edit:
        edit.rename("d", "e")


def _checksums(files, path, data):
    with tempfile.NamedTemporaryFile() as listed, suppress(ocflstore.RefusedError):
        Path(listed.name).write_bytes(data)
        Store.create(MemoryFS()).put(Files({"d/é": "1"}), "a", checksums=listed.name, dry_run=True)


def _profile(files, path, data):
    with tempfile.NamedTemporaryFile() as profile, suppress(ocflstore.UsageError):
        Path(profile.name).write_bytes(data)
        ocflstore.check_package(Files(_BAG), profile=profile.name, jobs=1)


def _reseal(files, path, data):
    """A bag that was valid stays so."""
    store = Store.create(MemoryFS())
    store.put(Files(files | {path: data}), "a", kind="plain")
    was_valid = store.check("a").valid
    with suppress(ocflstore.RefusedError):
        with store.edit("a", reseal=True) as edit:
            edit.rename("data/a", "data/%é")
            edit.add("data/b", b"2")
        assert store.check("a").valid or not was_valid


@cache
def _released_journal():
    stored = json.loads((PROJECT / "tests/releases/5-journal.json").read_text())
    binary = {name: base64.b64decode(text) for name, text in stored["base64"].items()}
    return packages.as_bytes(stored["root"]), binary


_THEN = "2026-01-01T00:00:00.000Z"
_FOUND = [{"code": "E092", "kind": "missing", "file": "v1/content/#ca978112", "removals": ["0"]}]
_FAILING = {"failing_since": _THEN, "findings": _FOUND, "checked": _THEN, "order": 1}
_JOURNAL_LINES = [
    [{"type": "check", "id": "a:1", "versions": 2, "inventory": "0", "stamp": "0", "size": 1}],
    [{"type": "seen", "id": "b:2", "cold": True, "read": _THEN, "draft": "1 0 0", "changed": True}],
    [{"type": "loss", "id": "c:3", "path": "c:3", "detail": "d", **_FAILING}],
    [{"type": "repair", "astray": True, "path": "a:1", "id": "x", "failed": True, **_FAILING}],
    [{"type": "run", "key": "scan", "findings": [{"code": "E072", "file": "#ca978112"}]}],
    [
        {"type": "removal", "key": "removal ocflstore-removals-00.jsonl 0", "id": "a:1"},
        {"type": "accept", "key": "object c:3", "id": "c:3", "takedown": True},
        {"type": "accept", "key": "gap 0"},
    ],
]


def _journal_seeds():
    """A file as it is, and its head and its lines as JSON, which `mutated` changes best."""
    root, binary = _released_journal()
    seeds = {"marker": root[journals.MARKER]}
    for name, data in binary.items():
        ending = journals.ending_of(name)
        head = journals.lines_in(data)[0]
        seeds[f"bytes {ending}"] = seeds[f"signed {ending}"] = data
        seeds[f"head {ending}"] = json.dumps(head)
    for number, lines in enumerate(_JOURNAL_LINES):
        seeds[f"lines {number}"] = json.dumps([{"time": _THEN, **line} for line in lines])
    return seeds


def _journal_file(path, data, copy):
    """Unless it is to have bare `bytes`, its name has the right digest."""
    part, _, ending = path.partition(" ")
    if part == "lines":
        with suppress(ValueError, TypeError, RecursionError):
            data = "".join(f"{json.dumps(line)}\n" for line in json.loads(data)).encode()
        return journals.packed(copy, journals.head_for(copy), gzip.compress(data, mtime=0))
    files = _released_journal()[1]
    name = max(name for name in files if journals.ending_of(name) == ending)
    if part == "head":
        unpacker = zlib.decompressobj(31)
        unpacker.decompress(files[name])
        return journals.packed(journals.copy_of(name), data, unpacker.unused_data, ending)
    digest = hashlib.sha256(data).hexdigest()[:16]
    return name if part == "bytes" else name.replace(journals.label_of(name)[-16:], digest), data


def _journal(files, path, data):
    """Whatever its journal holds, a root's objects are checked, and stay as they are."""
    root, binary = _released_journal()
    memory = MemoryFS()
    for name, text in (root | binary).items():
        memory.makedirs(name.rpartition("/")[0], recreate=True)
        memory.writebytes(name, text)
    backend = PyFilesystemBackend(memory)
    copy = name_of_copy(backend, backend.lasting_stamp(journals.MARKER))
    memory.writebytes(
        *(journals.MARKER, data) if path == "marker" else _journal_file(path, data, copy)
    )
    store, items = Store.open(memory, jobs=1), []
    with tempfile.NamedTemporaryFile() as state:
        try:
            ocflstore.status(store, state=state.name)
        except ocflstore.RefusedError as error:
            assert "later release" in str(error) or isinstance(error, ocflstore.LimitError)
            return
        with suppress(ocflstore.CorruptObjectError):
            write_premis(ocflstore.events(store, state=state.name), "r", io.BytesIO())
        try:
            ocflstore.audit(store, state=state.name, on_item=items.append)
        except ocflstore.LimitError:  # An identifier is too long.
            return
        ocflstore.status(store, state=state.name)
    assert {"a:1", "b:2"} <= {item.id for item in items}
    assert all(memory.readbytes(name) == root[name] for name in root.keys() - {journals.MARKER})


def _cases(check, files, pattern):
    files = packages.as_bytes(files)
    return [(check, files, path) for path in files if re.search(pattern, path)]


def _archives():
    bag = packages.bag({"é": "1"})
    with tempfile.TemporaryDirectory() as folder:
        made = [
            packages.tar_of(Path(folder, "a.tar"), bag, "top"),
            packages.tar_of(Path(folder, "a.tgz"), bag, "top", "w:gz"),
            packages.zip_of(Path(folder, "a.zip"), packages.bundle()),
            packages.zstd_of(Path(folder, "a.tzst"), bag, "top"),
            packages.seven_zip_of(Path(folder, "a.7z"), bag, "top"),
        ]
        return {path.name: path.read_bytes() for path in made}


_LAYOUTS = {"pairtree": {"encapsulation": 4}, "0006": {"delimiter": ":"}}
_LAYOUTS |= {name: {} for name in ("0003", "0004", "0007", "0010", "0011", "0012")}
_BAG = packages.bag({"a": "1"}, "A: b\n c\n", tags={"fetch.txt": "http://example.org/a 1 data/a\n"})
_PROFILE = packages.profile(
    Bag_Info={"A": {"required": True, "values": ["b c"], "repeatable": False}},
    Tag_Files_Allowed=["*.txt"],
    Payload_Files_Required=["data/"],
    Serialization="optional",
)
_FACTS = """{"format": "ocflstore-files", "version": 1}
{"path": ".", "type": "folder", "mtime_ns": 1, "mode": "0755"}
{"path": "d", "type": "folder", "mode": "0700"}
{"path": "d/%E9", "type": "file", "mtime_ns": -5, "mode": "0644", "raw_name": "%E9"}
{"path": "l", "type": "link", "target": ".."}
{"path": "m", "type": "link", "raw_target": "%FF"}
"""
_MD5 = hashlib.md5(b"1").hexdigest()
_LISTS = {
    "plain": f"{_MD5}  ./d/é\nMD5 (d/é) = {_MD5}\n",
    "hashdeep": f"%%%% HASHDEEP-1.0\n%%%% size,md5,filename\n## x\n1,{_MD5},/top/d/é\n",
    "table": f'"Algorithm","Hash","Path"\n"MD5","{_MD5}","C:\\d\\é"\n',
}
_TARGETS = {
    "facts": lambda: _cases(_facts, {".ocflstore-files.jsonl": _FACTS, "d/%E9": "1"}, "jsonl$"),
    "checksums": lambda: _cases(_checksums, _LISTS, ""),
    "inventory": lambda: _cases(_inventory, _root("0002"), r"^a/(v1/)?inventory.json$"),
    "layout": lambda: [
        case
        for name, options in _LAYOUTS.items()
        for case in _cases(_layout, _root(name, **options), r"^ocfl_layout|config.json$")
    ],
    "bag": lambda: _cases(_package, _BAG, r"^[^/]*$"),
    "mets": lambda: _cases(_package, packages.aip(more=packages.relatives("child", "a:b")), "xml$"),
    "listing": lambda: (
        _cases(_package, packages.plain_mets({"a b": "1"}), "xml$")
        + _cases(_package, packages.crate({"a b": "1"}, {"@id": "d/", "@type": "Dataset"}), "json$")
    ),
    "profile": lambda: _cases(_profile, {"p": json.dumps(_PROFILE)}, ""),
    "reseal": lambda: _cases(_reseal, _BAG, r"^[^/]*$"),
    "ro": lambda: _cases(_package, packages.bundle(), "json$"),
    "rdf": lambda: (
        _cases(_package, packages.iirds(), "rdf$")
        + _cases(_package, packages.conservancy(), "ttl$")
    ),
    "journal": lambda: _cases(_journal, _journal_seeds(), ""),
    "archive": lambda: _cases(_archive, _archives(), ""),
}
TARGETS = tuple(_TARGETS)


class Target:
    """An input's first byte chooses the file that the rest replaces."""

    def __init__(self, name):
        self._cases = _TARGETS[name]()
        self.seeds = [bytes([n]) + files[path] for n, (_, files, path) in enumerate(self._cases)]

    def __call__(self, data):
        if data:
            check, files, path = self._cases[data[0] % len(self._cases)]
            check(files, path, data[1:])


def _mutated_json(document, random):
    places, pending = [], [document]
    for node in pending:
        if isinstance(node, dict | list):
            keys = list(node) if isinstance(node, dict) else range(len(node))
            places += [(node, key) for key in keys]
            pending += [node[key] for key in keys]
    node, key = random.choice(places)
    other = json.loads(json.dumps(random.choice([*_VALUES, [], {}, [None], *pending])))
    action = random.randrange(4)
    if action == 0:
        del node[key]
    elif action == 1 and isinstance(node, dict):
        node[str(random.choice([*_VALUES, key.upper(), random.choice(places)[1]]))] = node.pop(key)
    else:
        node[key] = other
    return json.dumps(document).encode()


def mutated(data, random):
    """One change that keeps most of the syntax, which changes to single bytes rarely do."""
    with suppress(ValueError, IndexError, RecursionError):
        if random.randrange(4):
            return data[:1] + _mutated_json(json.loads(data[1:]), random)
    pattern = random.choice([rb'(?<==")[^"]*', rb"\w+", rb"<[^<>]*/>", rb"[^\n]*\n", rb"[^\0]"])
    found = list(re.compile(pattern).finditer(data, 1))
    if not found:
        return data
    match = random.choice(found)
    word = random.choice([*_WORDS, random.choice(found)[0], match[0] * 2, random.randbytes(1)])
    return data[: match.start()] + word + match[0] * random.randrange(2) + data[match.end() :]


def _run_atheris(name, arguments):
    import atheris

    target = Target(name)
    for seed in target.seeds:
        target(seed)  # so that all that is imported lazily gets instrumented
    for module in [module for key, module in sys.modules.items() if key.startswith("ocflstore")]:
        for member in list(vars(module).values()):
            for function in vars(member).values() if isinstance(member, type) else [member]:
                if hasattr(function, "__code__") and function.__module__ == module.__name__:
                    atheris.instrument_func(function)

    def mutate(data, most, seed):
        return atheris.Mutate(data, most) if seed % 2 else mutated(data, Random(seed))[:most]

    with tempfile.TemporaryDirectory() as folder:
        for number, seed in enumerate(target.seeds):
            Path(folder, str(number)).write_bytes(seed)
        options = [name, folder, "-max_len=16384", "-timeout=20", *arguments]
        atheris.Setup(options, target, custom_mutator=mutate)
        atheris.Fuzz()


if __name__ == "__main__":
    _run_atheris(sys.argv[1], sys.argv[2:])
