"""What a program needs that serves single files to many users."""

import base64
import hashlib
import inspect
import io
import logging
import os
import pickle
import re
import subprocess
import sys
import tracemalloc

import fsspec
import pytest

import ocflstore
from ocflstore import (
    AccessDeniedError,
    CorruptObjectError,
    OcflStoreError,
    PathNotFoundError,
    RefusedError,
    Store,
    UsageError,
    sync,
)
from ocflstore.model.inventory import Inventory
from support.files import ID, cli, contents, noise, read_folder
from support.packages import bag
from support.wire import Wire


def test_an_inventory_is_parsed_once_and_every_change_is_seen(place, store, monkeypatch):
    other, parsed, parse = place.open(), [], Inventory.parse
    monkeypatch.setattr(Inventory, "parse", lambda *given: parsed.append(1) or parse(*given))
    for change in (
        lambda: other.put(b"1", ID, name="a", digest="sha256"),
        lambda: other.put(b"2", ID, name="a"),
        lambda: other.put(b"3", ID, name="a", draft=True),
        lambda: other.put(b"4", ID, name="a", draft=True),
        lambda: other.discard(ID),
        lambda: other.rollback(ID, 1),
        lambda: (other.purge(ID), other.put(b"5", ID, name="a")),
    ):
        change()
        assert contents(store) == contents(place.open()) == contents(store)
        parsed.clear()
        assert contents(store) and not parsed
    inventory = f"{store.path(ID)}/inventory.json"
    sound = place.all_files()[inventory]
    place.write(inventory, sound + b" ")
    with pytest.raises(CorruptObjectError):
        store.object(ID)
    place.write(inventory, sound)


def test_a_repeated_read_on_s3_fetches_only_the_file(moto, folder):
    moto.create().put(folder({f"{n}": f"{n}" for n in range(9)}), ID)
    store = moto.open(s3=(wire := Wire(moto)).options)
    store.object(ID)
    wire.log.clear()
    assert store.object(ID).read("3") == b"3"
    assert [operation for operation, _ in wire.log] == ["ListObjectsV2", "HeadObject", "GetObject"]
    wire.log.clear()
    assert len(store.object(ID).entries()) == 9 and store.object(ID).stat("1").size == 1
    assert "GetObject" not in dict(wire.log)


def test_the_cache_keeps_to_its_bound(local, folder, monkeypatch):
    monkeypatch.setenv("OCFLSTORE_MAX_CACHE_BYTES", "1000000")
    store, source = local.create(), folder({f"d/{n}": f"{n}" for n in range(150)})
    for n in range(24):
        store.put(source, f"o{n}", fixity=["md5"])
    store.object("o0").stat("d/1"), store.object("o0").entries()
    tracemalloc.start()
    for n in range(1, 24):
        store.object(f"o{n}").stat("d/1"), store.object(f"o{n}").entries()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert 200_000 < held < 1_000_000


def test_stat_and_entries(place, store, folder):
    files = {"a": "1", "d/b": "22", "d/e/c": "333", "d.txt": "4444", "d0": "", "é": "5"}
    store.put(folder(files), ID, created="2001-01-01T00:00:00Z")
    store.put(b"changed", ID, name="a", merge=True)
    stored = store.object(ID)
    info = stored.stat("d/b")
    assert (info.size, info.version, info.modified) == (2, "v1", "2001-01-01T00:00:00Z")
    assert info.digest == hashlib.sha512(b"22").hexdigest()
    assert (stored.stat("a").version, stored.stat("a", 1).size) == ("v2", 1)
    assert stored.stat("e\u0301").path == "é"
    assert [(e.name, e.kind, e.size, e.files) for e in stored.entries("d/")] == [
        ("b", "file", 2, 1),
        ("e", "folder", None, 1),
    ]
    paged = []
    while page := stored.entries(after=paged[-1].name if paged else None, limit=1):
        paged += page
    assert paged == stored.entries() and {e.name for e in paged} == {"a", "d", "d.txt", "d0", "é"}
    for call, path in ((stored.stat, "d"), (stored.entries, "a"), (stored.entries, "x")):
        with pytest.raises(PathNotFoundError):
            call(path)
    place.delete(lost := f"{stored.path}/v1/content/d/b")
    assert stored.entries("d")[0].size is None
    with pytest.raises(CorruptObjectError):
        stored.stat("d/b")
    place.write(lost, b"22")


def pages(store, size, prefix=""):
    found = []
    while page := store.ids(prefix, found[-1] if found else None, size):
        assert len(page) <= size and not set(page) & set(found)
        found += page
    return found


NAMES = ["a", "ab", "abc", "a-b", "a:b", "a.b", "ark:1", "ark:12", "arl", "b", "ü", "aobj", "zz"]


@pytest.mark.parametrize(
    ("where", "layout"),
    [("local", "pairtree"), ("local", "0002"), ("local", "0004"), ("moto", "pairtree")],
)
def test_pages_of_ids(request, where, layout):
    place = request.getfixturevalue(where)
    store = place.create(layout=layout)
    for name in NAMES:
        store.put(b"1", name, name="a")
    everything = store.ids()
    assert sorted(everything) == sorted(NAMES) and pages(store, 3) == everything
    for prefix in ("a", "ark:", "ab", "x", "ü"):
        assert pages(store, 2, prefix) == [name for name in everything if name.startswith(prefix)]
    store.purge(everything[4])
    assert store.ids(after=everything[4], limit=2) == everything[5:7]
    with pytest.raises(UsageError):
        store.ids(limit=-1)


def test_a_page_from_the_middle_walks_little(local, monkeypatch):
    store, listed, scandir = local.create(layout="0004"), [], os.scandir
    for n in range(120):
        store.put(b"1", f"o{n}", name="a")
    everything = store.ids()
    monkeypatch.setattr(os, "scandir", lambda path: listed.append(path) or scandir(path))
    assert store.ids(after=everything[60], limit=3) == everything[61:64] and len(listed) < 25


@pytest.mark.long
@pytest.mark.every_server
def test_pages_of_ids_in_a_large_bucket(bucket, local):
    if bucket.server.startswith("like-"):
        pytest.skip("these list as moto does")
    store, names = local.create(), [f"{word}{n}" for word in NAMES[:6] for n in range(31)]
    for name in names:
        store.put(b"1", name, name="a")
    bucket.upload(local.location)
    store = bucket.open(s3=(wire := Wire(bucket)).options)
    found = pages(store, 50)
    assert sorted(found) == sorted(names)
    for prefix in ("a-", "a", "ab", "abc0", "abc1"):
        assert pages(store, 90, prefix) == [name for name in found if name.startswith(prefix)]
    wire.log.clear()
    assert store.ids(after=found[90], limit=3) == found[91:94] and len(wire.log) < 30


@pytest.mark.parametrize("size", [5, 9 << 20])
def test_an_uploader_s_checksums(local, tmp_path, size):
    store, data = local.create(), noise(size)
    (file := tmp_path / "file").write_bytes(data)
    md5 = hashlib.md5(data)
    for content in (io.BytesIO(data), file):
        with pytest.raises(RefusedError, match="checksum"), store.edit(ID) as edit:
            edit.add("a", content, checksums={"md5": "0" * 32})
    assert ID not in store
    with store.edit(ID) as edit:
        with pytest.raises(UsageError):
            edit.add("a", data, checksums={"md5": "nonsense"})
        edit.add("a", file, checksums={"MD5": base64.b64encode(md5.digest()).decode()})
        edit.add("b", b"b", checksums={"SHA-1": hashlib.sha1(b"b").hexdigest().upper()})
        edit.rename("a", "c")
    assert store.object(ID).stat("c").fixity == {"md5": md5.hexdigest()}
    local.assert_sound()


def test_the_log(local, caplog):
    store, forged = local.create(), "x\nocflstore: forged ftp://me:secret@host"
    with caplog.at_level(logging.INFO, "ocflstore"):
        store.put(b"1", forged, name="a")
    assert caplog.messages == ["x\\nocflstore: forged ftp://***host: committed v1"]
    command = ("-r", local.location, "put", "-", ID, "--name", "a")
    assert "committed" not in cli(*command, stdin=b"1").errors
    assert f"INFO {ID}: committed v2" in cli(*command, "-v", stdin=b"2").errors


def test_results_and_errors_can_be_pickled(local, folder):
    store = local.create()
    results = [store.put(folder(bag({"a": "1"})), ID), store.info(), store.check(ID)]
    stored = store.object(ID)
    results += [stored.info(), stored.stat("data/a"), stored.entries(), stored.log(), stored.diff()]
    results += [store.discard(ID), list(store.validate()), list(store.find()), store.thaw(ID)]
    results += [ocflstore.status(store), ocflstore.audit(store), store.purge(ID)]
    assert pickle.loads(pickle.dumps(results)) == results
    findings = (ocflstore.Finding("code", "error", "text"),)
    for kind in filter(inspect.isclass, (getattr(ocflstore, n) for n in ocflstore.__all__)):
        if issubclass(kind, OcflStoreError):
            copy = pickle.loads(pickle.dumps(kind("words", findings=findings)))
            assert (type(copy), str(copy), copy.findings) == (kind, "words", findings)


def test_no_public_signature_has_any():
    for name in ocflstore.__all__:
        member = getattr(ocflstore, name)
        methods = [getattr(member, key) for key in getattr(member, "__dict__", ()) if key[0] != "_"]
        methods = [] if name == "Backend" else filter(inspect.isroutine, methods)
        for each in (member, *methods):
            text = str(getattr(each, "__annotations__", ""))
            assert not re.search(r"\b(Any|Location|Source)\b", text), (name, text)


TABLES = f"""
import sys, pandas, dask.dataframe
options = dict(root=sys.argv[1], id={ID!r})
assert list(pandas.read_csv("ocfl://t/1.csv", storage_options=options).n) == [9]
table = dask.dataframe.read_csv("ocfl://t/*.csv", storage_options=dict(options, version=1))
assert table.n.sum().compute() == 6
"""


@pytest.mark.slow
@pytest.mark.long
def test_pandas_and_dask_read_a_version_in_place(local, folder):
    store = local.create()
    store.put(folder({"t/1.csv": "n\n1\n2\n", "t/2.csv": "n\n3\n"}), ID)
    options = {"root": local.location, "id": ID}
    system = fsspec.filesystem("ocfl", **options)
    store.put(b"n\n9\n", ID, name="t/1.csv")
    assert system.find("") == ["t/1.csv", "t/2.csv"] and system.du("t") == 10
    assert pickle.loads(pickle.dumps(system)).cat_file("/t/1.csv", 2, -1) == b"1\n2"
    # In a process of its own, since many tests fork this one, and would pay for its size.
    subprocess.run([sys.executable, "-c", TABLES, local.location], check=True)
    assert not system.exists("absent")
    for change in (system.rm, system.mkdir, lambda path: system.pipe(path, b"")):
        with pytest.raises(PermissionError):
            change("t/1.csv")
    local.write(f"{store.path(ID)}/v1/content/t/2.csv", b"n\n4\n")
    with pytest.raises(CorruptObjectError):
        system.cat("t/2.csv")


@pytest.mark.parametrize("where", ["local", "moto"])
def test_an_object_s_own_folder(request, where, tmp_path):
    place = request.getfixturevalue(where)
    store = place.create()
    for text in (b"1", b"2"):
        store.put(text, ID, name="a")
    before, folder = place.all_files(), f"{place.location}/{store.path(ID)}"
    lone = Store.open(folder)
    assert list(lone) == lone.ids() == [ID] and contents(lone, ID, 1) == {"a": b"1"}
    assert cli("-r", folder, "cat", ID, "a").text == "2" and len(lone.object(ID).log()) == 2
    assert lone.get(ID, tmp_path / "out").files and read_folder(tmp_path / "out") == {"a": b"2"}
    target = Store.create(tmp_path / "target")
    target.put(b"x", "other", name="x")
    assert sync(lone, target, strict=True).counts == {"copied": 1}
    assert target.object(ID).log() == store.object(ID).log()
    for write in (
        lambda: lone.put(b"3", ID, name="a"),
        lambda: lone.put(b"3", "new", name="a"),
        lambda: lone.purge(ID),
        lambda: sync(target, lone),
    ):
        with pytest.raises(AccessDeniedError, match="only be read"):
            write()
    cli("-r", folder, "recover", expect=5)
    assert place.all_files() == before and all(verdict.valid for verdict in lone.validate())
