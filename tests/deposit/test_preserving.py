"""`--preserve`: a disk comes back as it was. GNU tar and `find` are the oracles."""

import json
import os
import stat
import subprocess
import zipfile
from functools import partial
from itertools import count

import pytest

from ocflstore import RefusedError, Store, check_package, ingest, sync
from support import packages
from support.files import ID, MIB, cli, contents, make_folder, noise, read_folder
from support.jobs import statuses
from support.steps import FINISHED, run_until

FACTS = ".ocflstore-files.jsonl"
HEADER = {"format": "ocflstore-files", "version": 1}
ODD = os.fsdecode(b"caf\xe9")
TIME = 1_000_000_000_123_456_789


def seen(folder):
    """Type, mode, time, link target and bytes of everything, by path."""
    listing = ["find", folder, "-printf", r"%P\0%y %m %T@ %l\0"]
    cells = subprocess.run(listing, capture_output=True, check=True).stdout.split(b"\0")
    found = dict(zip(map(os.fsdecode, cells[::2]), cells[1::2], strict=False))
    return {
        path: (facts, (folder / path).read_bytes() if facts.startswith(b"f") else None)
        for path, facts in found.items()
    }


@pytest.fixture
def disk(tmp_path):
    files = {"a.txt": b"1", "sub/run.sh": b"2", f"{ODD}/{ODD}.doc": b"3", "caf%E9": b"4"}
    folder = make_folder(tmp_path / "drop" / "disk", files | {FACTS: b"the donor's own"})
    (folder / "empty" / "too").mkdir(parents=True)
    for name, target in {"link": "a.txt", "sub/up": "..", "dead": f"/no/{ODD}"}.items():
        (folder / name).symlink_to(target)
    for name, mode in {"a.txt": 0o444, "sub/run.sh": 0o750, "empty": 0o1700, "sub": 0o555}.items():
        (folder / name).chmod(mode)
    for number, path in enumerate(sorted(seen(folder))):
        os.utime(folder / path, ns=(0, TIME + number * 10**15), follow_symlinks=False)
    return folder


def fetched(store, tmp_path, **options):
    out = tmp_path / f"out{len(list(tmp_path.iterdir()))}"
    store.get(ID, out, **options)
    return seen(out)


def without_top(found):
    return {path: facts for path, facts in found.items() if path}


def test_a_disk_comes_back_as_it_was(place, disk, tmp_path):
    store, replica = place.create(), Store.create(tmp_path / "replica")
    assert store.put(disk, ID, preserve=True).changed
    assert not store.put(disk, ID, preserve=True).changed
    assert sync(store, replica).ok
    assert fetched(store, tmp_path) == fetched(replica, tmp_path) == seen(disk)
    store.get(ID, tmp_path / "out.tar", format="tar")
    (tmp_path / "untarred").mkdir()
    subprocess.run(["tar", "xpf", "../out.tar"], cwd=tmp_path / "untarred", check=True)
    assert without_top(seen(tmp_path / "untarred")) == without_top(seen(disk))
    store.get(ID, tmp_path / "raw", raw=True)
    assert read_folder(tmp_path / "raw") == contents(store) and FACTS in contents(store)
    place.assert_sound()


def test_a_new_date_is_a_new_version(local, disk):
    store = local.create()
    assert statuses(ingest, store, disk.parent, preserve=True, trust_mtime=True)["disk"] == "stored"
    for path in ("link", "empty/too", "a.txt"):
        os.utime(disk / path, ns=(0, 5), follow_symlinks=False)
        for status in ("stored", "unchanged"):
            found = statuses(ingest, store, disk.parent, preserve=True, trust_mtime=True)
            assert found == {"disk": status}


def test_from_a_tar(local, disk, tmp_path):
    os.link(disk / "a.txt", disk / "hard")
    subprocess.run(["tar", "czf", "d.tgz", "--posix", "-C", disk, "."], cwd=tmp_path, check=True)
    store = local.create()
    store.put(tmp_path / "d.tgz", ID, unpack=True, preserve=True)
    assert without_top(fetched(store, tmp_path)) == without_top(seen(disk))


def test_from_a_zip(local, tmp_path):
    members = {"a": stat.S_IFREG | 0o600, "d/": stat.S_IFDIR | 0o711, "l": stat.S_IFLNK | 0o777}
    with zipfile.ZipFile(tmp_path / "d.zip", "w") as archive:
        for name, mode in members.items():
            info = zipfile.ZipInfo(name)
            info.external_attr, info.create_system = mode << 16, 3
            info.extra = b"UT\x05\x00\x01" + (1234567891).to_bytes(4, "little")
            archive.writestr(info, b"a" * (name != "d/"))
    store = local.create()
    store.put(tmp_path / "d.zip", ID, unpack=True, preserve=True)
    assert without_top(fetched(store, tmp_path)) == {
        "a": (b"f 600 1234567891.0000000000 ", b"a"),
        "d": (b"d 711 1234567891.0000000000 ", None),
        "l": (b"l 777 1234567891.0000000000 a", None),
    }


def test_the_facts_follow_every_change(local, disk, tmp_path):
    store, first = local.create(), seen(disk)
    store.put(disk, ID, preserve=True)
    with store.edit(ID) as edit:
        edit.rename("sub", "moved")
        edit.rename("link", "empty/")
        edit.remove("dead")
    now = {p.replace("sub", "moved").replace("link", "empty/link"): f for p, f in first.items()}
    del now["dead"]
    assert fetched(store, tmp_path) == now
    more = make_folder(tmp_path / "more", {"b": b"5"})
    store.put(more, ID, merge=True, prefix="more", preserve=True)
    now |= {f"more/{path}".rstrip("/"): facts for path, facts in seen(more).items()}
    assert fetched(store, tmp_path) == now
    store.put(b"other", ID, name="a.txt", merge=True)
    found = fetched(store, tmp_path)
    assert found.pop("a.txt")[0] != now.pop("a.txt")[0] and found == now
    with store.edit(ID) as edit:
        edit.revert(1)
    assert fetched(store, tmp_path) == first
    store.erase(ID, ["sub/run.sh", "dead"])
    assert not any(b"run.sh" in data or b"/no/" in data for data in local.all_files().values())
    del first["sub/run.sh"], first["dead"]
    assert fetched(store, tmp_path) == fetched(store, tmp_path, version=1) == first
    assert "not-preserved" in [finding.code for finding in store.put(more, ID).findings]
    local.assert_sound()


@pytest.mark.parametrize("make", [lambda: packages.bag({"a": "1"}), packages.aip])
def test_a_package_stays_valid(local, tmp_path, make):
    store, source = local.create(), make_folder(tmp_path / "in", packages.as_bytes(make()))
    plain, preserved = store.put(source, "plain"), store.put(source, ID, preserve=True)
    assert preserved.findings == plain.findings
    assert store.check(ID).findings == store.check("plain").findings and store.check(ID).valid
    store.get(ID, tmp_path / "out")
    assert check_package(tmp_path / "out").valid and seen(tmp_path / "out") == seen(source)


def test_a_hostile_record_stays_in_its_destination(local, tmp_path):
    outside = make_folder(tmp_path / "outside", {"victim": b"safe"})
    lines = [
        HEADER,
        {"path": "a", "type": "file", "mode": "6777"},
        {"path": "d", "type": "link", "target": str(outside)},
        {"path": "l", "type": "link", "target": str(outside)},
        {"path": "l/victim", "type": "folder", "mode": "0000", "mtime_ns": 1},
        {"path": "l/new", "type": "link", "target": "x"},
        {"path": "../outside/victim", "type": "file", "mtime_ns": 1},
        {"path": "d/victim", "type": "file", "raw_name": "..%2F..%2Foutside%2Fvictim"},
        {"path": "b", "type": "file", "raw_name": "l"},
        {"path": "c", "type": "file", "raw_name": "a"},
        {"path": "e", "type": "link", "target": str(outside), "raw_name": "d"},
        {"path": "null", "type": "device"},
        {"path": "x" * 300, "type": "folder"},
    ]
    files = {"a": b"1", "b": b"2", "c": b"3", "d/victim": b"4"}
    record = "\n".join(map(json.dumps, lines)).encode()
    store, before, out = local.create(), seen(outside), tmp_path / "out"
    store.put(make_folder(tmp_path / "in", files | {FACTS: record}), ID)
    for _ in range(2):
        result = store.get(ID, out, overwrite=True)
        assert [finding.code for finding in result.findings] == ["facts-damaged", "not-restored"]
    assert seen(outside) == before and sorted(os.listdir(out)) == [*"abcdel"]
    assert {name: (out / name).read_bytes() for name in files} == files
    assert stat.S_IMODE((out / "a").stat().st_mode) == 0o777


@pytest.mark.parametrize("fault", ["lost", "damaged"])
def test_a_damaged_record_costs_only_the_dates(place, tmp_path, fault):
    store = place.create()
    store.put(make_folder(tmp_path / "in", {"a": b"1"}), ID, preserve=True)
    path = f"{store.path(ID)}/v1/content/{FACTS}"
    place.delete(path) if fault == "lost" else place.write(path, b"{}")
    assert [finding.code for finding in store.get(ID, tmp_path / "out").findings] == [
        "facts-damaged"
    ]
    assert read_folder(tmp_path / "out") == {"a": b"1"}


@pytest.mark.parametrize(
    ("name", "preserve"), [(f"{ODD}/new", True), (FACTS, False), ("link/x", False), ("empty", True)]
)
def test_a_merge_replaces_nothing_by_mistake(local, disk, tmp_path, name, preserve):
    store = local.create()
    store.put(disk, ID, preserve=True)
    with pytest.raises(RefusedError):
        store.put(make_folder(tmp_path / "in", {name: b"9"}), ID, merge=True, preserve=preserve)
    assert store.object(ID).head == "v1"


def test_what_is_not_kept_is_said(local, disk, tmp_path):
    store = local.create()
    store.put(disk, ID, preserve=True)
    assert store.diff(ID, source=disk) == []
    (disk / "link").unlink()
    assert [change.path for change in store.diff(ID, source=disk)] == [FACTS]
    assert store.get(ID, tmp_path / "bag", kind="bagit").findings[0].code == "not-restored"
    local.write(f"{store.path(ID)}/v1/content/{FACTS}", b"{}")
    with store.edit(ID) as edit:
        edit.rename("sub", "moved")
    assert "not-preserved" in [finding.code for finding in edit.result.findings]


def test_a_selection_has_its_facts(local, disk, tmp_path):
    store, whole = local.create(), seen(disk)
    store.put(disk, ID, preserve=True)
    found = fetched(store, tmp_path, paths=["sub", "link"], exclude=["*.sh"])
    assert found == {path: whole[path] for path in ("", "sub", "sub/up", "link")}


def test_commands(local, disk, tmp_path):
    local.create()
    root = ("-r", local.location)
    cli(*root, "put", disk, ID, "--preserve")
    said = cli(*root, "get", ID, tmp_path / "out.zip", "--exclude", "sub")
    assert b"--format zip" in said.stdout + said.stderr
    assert seen(tmp_path / "out.zip").keys() == {p for p in seen(disk) if not p.startswith("sub")}


@pytest.mark.slow
@pytest.mark.long
def test_a_killed_put_resumes(tmp_path):
    """The rerun writes only what was not finished, also if that has changed since."""
    files = {f"{number}": noise(5000 if number else 3 * MIB, number) for number in range(5)}
    source, written = make_folder(tmp_path / "in", files), set()
    for step in count(1):
        store = Store.create(root := tmp_path / f"root{step}", jobs=1)
        if run_until(step, partial(store.put, source, ID, preserve=True)) == FINISHED:
            break
        staged = {p.name: p for p in root.glob("extensions/**/content/?") if ID not in store}
        whole = {n: p.stat().st_ino for n, p in staged.items() if p.read_bytes() == files[n]}
        if len(whole) > 1:
            staged[name := max(whole)].write_bytes(bytes(len(files[name])))
            del whole[name]
        held = [staged[name].open("rb") for name in whole]  # so that no inode is used again
        store.put(source, ID, preserve=True)
        stored = root / store.path(ID) / "v1/content"
        assert {name: (stored / name).stat().st_ino for name in whole} == whole
        assert fetched(store, tmp_path) == seen(source)
        assert all(result.valid for result in store.validate())
        written.add(len(whole))
        for file in held:
            file.close()
    assert written == {0, 1, 2, 3, 4}
