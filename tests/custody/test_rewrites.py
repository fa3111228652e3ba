"""erase, rollback, rename and reconcile: what they leave, also after a crash."""

import errno
import hashlib
import itertools
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from ocflstore import (
    AccessDeniedError,
    ArchivedError,
    ConflictError,
    NotFoundError,
    PathNotFoundError,
    RefusedError,
    S3Options,
    Store,
    audit,
    events,
    ingest,
    repair,
    sync,
)
from support.files import ID, cli, cli_json, contents, make_folder, read_folder
from support.jobs import files_of
from support.journals import forget_all
from support.steps import FINISHED, SURVIVED, run_until
from support.wire import Dead, Wire, reply

SECRET, NEW_ID = b"the private words", "ark:99/renamed"
V1 = {"keep": b"kept", "empty": b""}
V2 = {**V1, "d/private.pdf": SECRET, "x": b"own x"}
V3 = {"keep": b"kept", "copy": SECRET, "x": b"own x", "y": b"late"}
THEIRS = {"keep": b"kept", "x/inside": b"their x", "y": b"late", "d": b"their d"}


def fill(store, folder, states=(V1, V2, V3), object_id=ID):
    for number, state in enumerate(states, 1):
        details = {"created": f"202{number}-01-01T00:00Z", "user": f"user {number}"}
        store.put(folder(state), object_id, message=f"m{number}", fixity=["md5"], **details)
    return store


def history(store, object_id=ID):
    if object_id not in store:
        return None
    return [contents(store, object_id, e.version) for e in store.object(object_id).log()]


def without(state, *paths):
    return {path: data for path, data in state.items() if path not in paths}


class Case:
    """One rewrite, with the histories under both ids before and after it."""

    def __init__(self, name, folder, theirs=THEIRS):
        self.replica = fill(Store.create(folder({}), jobs=1), folder, (V1, theirs))
        erased = [V1, without(V2, "d/private.pdf"), without(V3, "copy")]
        self.before = ([V1, V2, V3], None)
        self.act, self.after = {
            "erasure": (lambda store: store.erase(ID, ["d"]), (erased, None)),
            "rollback": (lambda store: store.rollback(ID, 1), ([V1], None)),
            "rename": (lambda store: store.rename(ID, NEW_ID), (None, [V1, V2, V3])),
            "reconciliation": (self._reconcile, ([V1, theirs, V2, V3], None)),
            "purge": (lambda store: store.purge(ID, reason="Why"), (None, None)),
        }[name]
        self.name = name

    def _reconcile(self, store):
        for item in repair(store, self.replica, [ID], reconcile=True).failures:
            raise AccessDeniedError(item.message)

    def seen(self, store):
        """While a renaming is under way, both objects may be there."""
        state = history(store), history(store, NEW_ID)
        assert state in (self.before, self.after) or (
            self.name == "rename" and state == (self.before[0], self.after[1])
        )
        return state

    def check_recovery(self, place):
        store = place.open()
        earlier = self.seen(store)
        assert not any(result.problems for result in store.recover())
        state = self.seen(store)
        assert state == self.after or state == earlier == self.before
        recorded = [event.type for event in events(store) if event.type == self.name]
        assert len(recorded) == (state == self.after)
        assert not [path for path in place.all_files() if "ocflstore-rewrite" in path]
        place.assert_sound()
        return state == self.after


@pytest.fixture(params=["erasure", "rollback", "rename", "reconciliation", "purge"])
def case(request, folder):
    return Case(request.param, folder)


def test_the_result_is_an_ordinary_object(place, case, folder):
    store = fill(place.create(), folder)
    log = {entry[1:] for entry in store.object(ID).log()}
    case.act(store)
    assert case.seen(store) == case.after and case.check_recovery(place)
    for object_id in store:
        now = {entry[1:] for entry in store.object(object_id).log()}
        assert now >= log or (case.name == "rollback" and now < log)
        assert store.object(object_id).info().fixity == ("md5",)
        assert store.put(b"1", object_id, name="more", merge=True).changed
    assert all(result.valid for result in store.validate())


def test_content_that_stays_is_not_copied_on_a_disk(local, case, folder):
    def inodes():
        files = (path for path in local.location.rglob("*") if "content" in path.parts)
        return {path.read_bytes(): path.stat().st_ino for path in files if path.is_file()}

    store = fill(local.create(), folder)
    before = inodes()
    case.act(store)
    assert all(before.get(data, inode) == inode for data, inode in inodes().items())


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [None, pytest.param(errno.EIO, marks=pytest.mark.thorough)], ids=["death", "error"]
)
@pytest.mark.long
def test_every_step_on_a_disk(local, case, folder, tmp_path, fault, stride):
    fill(local.create(), folder)
    shutil.copytree(local.location, tmp_path / "template")
    case.act(local.open())  # loads the modules once, not in each child
    outcomes = []
    for step in itertools.count(1, stride):
        shutil.rmtree(local.location)
        shutil.copytree(tmp_path / "template", local.location)
        forget_all()  # The index would miss the segments that the last round has written.
        outcome = run_until(step, lambda: case.act(local.open(jobs=1)), fault)
        is_done = case.check_recovery(local)
        if outcome == SURVIVED:  # as when the folder for a cache cannot be made
            assert is_done
            continue
        outcomes.append(is_done)
        if outcome == FINISHED:
            break
    assert not outcomes[0] and outcomes[-1] and (fault or outcomes == sorted(outcomes))


@pytest.mark.parametrize("trouble", ["death", pytest.param("pause", marks=pytest.mark.thorough)])
@pytest.mark.long
@pytest.mark.on_azure
def test_every_step_in_a_bucket(bucket, local, case, folder, expired, trouble, stride):
    if trouble == "pause" and bucket.is_advisory:
        pytest.skip("without conditions, a stall is the risk that the user has accepted")
    if bucket.server == "seaweed":  # where a file must wait for a folder's name
        case = Case(case.name, folder, without(THEIRS, "d"))
    fill(local.create(), folder)
    outcomes = set()
    for step in itertools.count(7, 2 * stride - 1):  # the probe comes first
        place = bucket.elsewhere()
        place.upload(local.location)
        wire = Wire(place)
        writer = place.open(s3=wire.options, jobs=1)
        wire.die_before_write(step)
        if trouble == "pause":
            wire.meddle = recovering_once(place, wire.meddle, met := [])
        try:
            case.act(writer)
            is_last = trouble == "death" or not met
        except (Dead, ConflictError, AccessDeniedError, NotFoundError):
            is_last = False
        outcomes.add(case.check_recovery(place))
        if is_last:
            break
    # A paused purge or reconciliation goes on in the end, and so may the few pauses of a sample.
    may_always_end = trouble == "pause" and (stride > 1 or case.name in ("purge", "reconciliation"))
    assert step > 7 and (outcomes == {False, True} or (may_always_end and outcomes == {True}))


def test_a_late_delete_cannot_take_a_renamed_object_s_content(moto, local, folder, expired):
    fill(local.create(), folder)
    moto.upload(local.location)
    deleted = []

    def note(number, operation, request):
        if operation.startswith("Delete"):
            deleted.append(f"{request.url} {request.body}")

    store = moto.open(s3=Wire(moto, note).options)
    store.rename(ID, "new")
    assert deleted and not [text for text in deleted if f"{store.path('new')}/v" in text]


def recovering_once(place, die, met):
    def meddle(*_):
        try:
            die()
        except Dead:
            if not met:
                met.append(place.open().recover())

    return meddle


def test_writers_and_readers_race_with_rewrites(local, folder):
    store = fill(local.create(), folder)

    def write(number):
        for _ in range(50):
            with suppress(ConflictError):
                return store.put(b"%d" % number, ID, name=f"n{number}", merge=True)

    def read(_):
        for _ in range(20):
            with suppress(ConflictError):
                assert contents(store, ID, "v2") in (V2, without(V2, "d/private.pdf"))

    with ThreadPoolExecutor(6) as pool:
        running = [pool.submit(work, number) for number in range(4) for work in (write, read)]
        store.erase(ID, ["copy"])
        [each.result() for each in running]
    assert contents(store).keys() == {"keep", "x", "y", "n0", "n1", "n2", "n3"}
    local.assert_sound()


def test_a_reader_of_the_old_object_is_told_so(store, folder):
    stale = fill(store, folder).object(ID)
    store.erase(ID, ["copy"])
    assert stale.read("keep") == b"kept"
    with pytest.raises(ConflictError, match="rewritten"):
        stale.read("copy")


def test_a_dry_run_shows_what_would_go(place, folder):
    store = fill(place.create(), folder)
    before = place.all_files()
    result = store.erase(ID, ["d/private.pdf"], dry_run=True)
    assert result.files == (("copy", ("v3",), False), ("d/private.pdf", ("v2",), True))
    assert result.bytes == len(SECRET)
    assert store.rollback(ID, "v2", dry_run=True).files == (("y", ("v3",), True),)
    assert store.rename(ID, NEW_ID, dry_run=True).id == NEW_ID
    assert store.purge(ID, dry_run=True).versions == 3
    assert not store.rollback(ID, "head").changed
    with pytest.raises(PathNotFoundError, match="'priv'"):
        store.erase(ID, ["keep", "priv"])
    with pytest.raises(ConflictError):
        store.rename(ID, ID)
    assert place.all_files() == before


@pytest.mark.parametrize("gone", ["first", "second", "both"])
def test_empty_files_share_no_bytes(store, folder, gone):
    states = [{"first": b"", "a": b"1"}, {"first": b"", "second": b""}, {"second": b""}]
    paths = ["first", "second"] if gone == "both" else [gone]
    fill(store, folder, states).erase(ID, paths)
    assert history(store) == [without(state, *paths) for state in states]


def test_other_conventions_survive(local, folder):
    store = local.create(spec="1.0")
    store.put(folder(V2), ID, digest="sha256")
    store.upgrade([ID], digest="sha512")
    store.put(folder(V3), ID)
    old = files_of(local, ID)["v1/inventory.json"]
    store.erase(ID, ["y"])
    store.rollback(ID, 1)
    assert files_of(local, ID)["inventory.json"] == old and history(store) == [V2]
    local.assert_sound()


def test_an_erased_file_leaves_no_trace(local, folder, tmp_path):
    store = fill(local.create(), folder)
    source = make_folder(tmp_path / "drop", {"private.pdf": SECRET})
    assert ingest(store, source, id_template="other:{stem}", trust_mtime=True).ok
    local.write(f"{store.path(ID)}/v2/content/d/private.pdf", b"damaged")
    assert not audit(store).ok and len(list(store.find("private.pdf", all_versions=True))) == 2
    result = store.erase(ID, ["d/private.pdf"], reason="Order about private.pdf")
    assert [f.message for f in result.findings if f.code == "same-bytes"] == [
        "the object 'other:private' has the same bytes"
    ]
    store.purge("other:private", reason="The same order")
    traces = [b"private.pdf", SECRET]
    for digest in (hashlib.sha512(SECRET), hashlib.md5(SECRET)):
        traces += [digest.digest()[:8], digest.hexdigest()[:16].encode()]
    files = local.all_files() | read_folder(Path(os.environ["XDG_CACHE_HOME"]))
    assert sum(path.endswith(".db") for path in files) == 3
    assert [
        path for path, data in files.items() if any(t in path.encode() + data for t in traces)
    ] == []
    assert audit(store).counts == {"valid": 1, "removed": 1}


def test_what_could_not_be_cleaned_is_named(store, folder):
    files = {"data/private.pdf": SECRET, "list.xml": "<f>private.pdf</f>".encode("utf-16")}
    files |= {"sums.md5": hashlib.md5(SECRET).hexdigest().encode(), "other.txt": b"not-private.pdf"}
    store.put(folder(files), ID, message="With private.pdf.", fixity=["md5"])
    found = store.erase(ID, ["data/private.pdf"]).findings
    assert [(f.code, f.path) for f in found] == [
        ("still-named", None),
        ("still-named", "list.xml"),
        ("still-named", "sums.md5"),
        ("in-replica", None),
    ]


def test_a_bucket_that_keeps_or_denies_or_has_archived(moto, folder):
    moto.client.put_bucket_versioning(
        Bucket=moto.bucket, VersioningConfiguration={"Status": "Enabled"}
    )
    store = fill(moto.create(s3=S3Options(storage_class="GLACIER")), folder)
    before = moto.paths()
    wire = Wire(
        moto, lambda _, n, r: reply(r, 403) if n.startswith("Delete") and "/obj/" in r.url else None
    )
    with pytest.raises(AccessDeniedError, match="all files remain"):
        moto.open(s3=wire.options).erase(ID, ["copy"])
    with pytest.raises(ArchivedError, match="thaw"):
        store.rename(ID, NEW_ID)
    assert moto.paths() == before
    assert "versions-remain" in [finding.code for finding in store.erase(ID, ["copy"]).findings]


def test_a_stray_file_is_not_deleted(local, folder):
    store = fill(local.create(), folder)
    local.write(f"{store.path(ID)}/v3/content/stray", b"somebody's")
    with pytest.raises(RefusedError, match="stray is in no inventory"):
        store.rollback(ID, 2)


def test_reconciling_lets_the_copies_go_on_together(local, folder):
    store, replica = fill(local.create(), folder), Case("purge", folder).replica
    assert "--reconcile" in sync(store, replica).failures[0].message
    assert (
        repair(store, replica, [ID], reconcile=True, dry_run=True).ok and len(history(store)) == 3
    )
    assert repair(store, replica, [ID], reconcile=True).counts == {"reconciled": 1}
    assert sync(store, replica).ok and history(replica) == [V1, THEIRS, V2, V3]


@pytest.mark.slow
def test_the_command_line(local, folder):
    store, root = fill(local.create(), folder), ("-r", local.location)
    before = local.all_files()
    for words in (("erase", ID, "copy"), ("rollback", ID, "2"), ("rename", ID, NEW_ID)):
        assert "--yes" in cli(*root, *words, expect=2).errors
        assert "would" in cli(*root, *words, "--dry-run").text
    assert "would purge 3 versions" in cli(*root, "purge", ID, "--dry-run").text
    assert local.all_files() == before
    text = cli(*root, "erase", ID, "copy", "--yes", "--reason", "Asked").text
    assert "d/private.pdf (v2), which has the same bytes" in text
    assert cli_json(*root, "rollback", ID, "v2", "--yes")[0]["dropped"] == ["v3"]
    assert cli_json(*root, "rename", ID, NEW_ID, "--yes")[0]["id"] == NEW_ID
    assert list(store) == [NEW_ID]
