"""The commit on each kind of S3 server, with the writer stopped or paused at every request."""

import itertools
import re
import signal
import subprocess
import threading
import time
import uuid

import pytest

from ocflstore import Backend, ConflictError, CorruptObjectError, StorageError
from support.files import COMMAND, MIB, contents, noise
from support.wire import Dead, Wire, deletes_content, lose_reply, reply

ID = "a:b"
OLD = {"a": b"old", "keep": b"kept"}
NEW = {"a": b"new", "keep": b"kept", "sub/b": b"more"}
ROOT_FILES = ["inventory.json", "inventory.json.sha512"]
RIVAL = {"a": b"rival", "other": b"more"}


def fresh(place, folder, kind):
    place.move_to(f"{uuid.uuid4().hex[:8]}/")
    store = place.create(layout="0002", spec="1.0" if kind == "upgrade" else "1.1")
    if kind != "create":
        store.put(folder(OLD), ID)
    return store


def seen(store):
    assert list(store) == ([ID] if ID in store else [])
    return contents(store, ID) if ID in store else None


def write(store, kind, source):
    if kind == "purge":
        return store.purge(ID)
    return store.upgrade([ID]) if kind == "upgrade" else store.put(source, ID)


@pytest.fixture
def backwards(monkeypatch):
    """Requests that are sent together arrive in the opposite order."""
    monkeypatch.setattr(
        Backend, "together", lambda _, *calls: [call() for call in reversed(calls)][::-1]
    )


@pytest.mark.every_server
@pytest.mark.on_azure
def test_death_with_requests_out_of_order(bucket, folder, expired, backwards, stride):
    die_before_requests(bucket, folder, "create", "write", stride)


@pytest.mark.thorough
def test_a_pause_with_requests_out_of_order(bucket, folder, expired, backwards):
    test_a_pause_at_every_request_while_another_commits(bucket, folder, expired, "create", 1)


@pytest.mark.parametrize("mend", ["recover", "write"])
@pytest.mark.parametrize("kind", ["create", "update", "purge", "upgrade"])
@pytest.mark.on_azure
def test_death_before_every_request(bucket, folder, expired, kind, mend, stride):
    is_central = kind in ("create", "update") and mend == "recover"
    die_before_requests(bucket, folder, kind, mend, 1 if is_central else stride)


def die_before_requests(bucket, folder, kind, mend, stride):
    before, after = (
        None if kind == "create" else OLD,
        {"purge": None, "upgrade": OLD}.get(kind, NEW),
    )
    wire, source = Wire(bucket), folder(NEW)
    # Dying before a read leaves the same keys as dying before the next write.
    skipped = () if mend == "recover" and after == NEW else ("Get", "Head", "List")
    for step in itertools.count(1, stride):
        store = fresh(bucket, folder, kind)
        wire.meddle = lambda *_: None
        writer = bucket.open(s3=wire.options, jobs=1)
        wire.log.clear()

        def die(*_, step=step):
            if sum(not name.startswith(skipped) for name, _ in wire.log) >= step:
                raise Dead

        wire.meddle = die
        try:
            write(writer, kind, source)
            break
        except Dead:
            assert (state := seen(store)) in (before, after)
        if mend == "write":
            store.put(b"later", ID, name="sub", merge=kind == "purge")
            assert seen(store)["sub"] == b"later"
        if mend == "recover" or kind == "upgrade":
            assert not any(result.problems for result in store.recover())
            assert mend == "write" or seen(store) in (state, after)
        bucket.assert_sound()
    assert step > 8 and seen(store) == after
    bucket.assert_sound()


@pytest.mark.parametrize("kind", ["create", "update"])
@pytest.mark.on_azure
def test_a_pause_at_every_request_while_another_commits(bucket, folder, expired, kind, stride):
    if bucket.is_advisory:
        pytest.skip("without conditions, such a stall is the risk that the user has accepted")
    wire, source, rival = Wire(bucket), folder(NEW), folder(RIVAL)
    outcomes = set()
    for step in itertools.count(1, stride):
        store = fresh(bucket, folder, kind)
        wire.meddle = lambda *_: None
        writer = bucket.open(s3=wire.options, jobs=1)
        wire.log.clear()
        versions = {} if kind == "create" else {"v1": OLD}

        deletes = []

        def pause(number, *request, step=step, store=store, versions=versions, deletes=deletes):
            deletes.append(deletes_content(*request))
            if number == step:
                versions[store.put(rival, ID).version] = RIVAL

        wire.meddle = pause
        try:
            version = writer.put(source, ID).version
            assert versions.setdefault(version, NEW) == NEW
            outcomes.add("committed")
        except ConflictError:
            assert not any(deletes)
            outcomes.add("lost")
        assert {
            e.version: contents(store, ID, e.version) for e in store.object(ID).log()
        } == versions
        assert not any(result.problems for result in store.recover())
        bucket.assert_sound()
        if len(wire.log) < step:
            break
    assert outcomes == {"committed", "lost"}


@pytest.mark.long
def test_a_pause_on_azure(azure, folder, expired):
    test_a_pause_at_every_request_while_another_commits(azure, folder, expired, "update", 4)


@pytest.mark.every_server
@pytest.mark.on_azure
def test_a_paused_clean_up_cannot_delete_what_the_next_writer_stores(bucket, folder, expired):
    store, source = fresh(bucket, folder, "create"), folder(NEW)

    def meddle(number, operation, request):
        if operation == "PutObject" and request.url.endswith("sub/b"):
            raise KeyboardInterrupt
        if deletes_content(operation, request):
            store.put(source, ID)

    with pytest.raises(KeyboardInterrupt):
        bucket.open(s3=Wire(bucket, meddle).options, jobs=1).put(source, ID)
    assert seen(store) == NEW
    store.recover()
    bucket.assert_sound()


def test_a_lost_reply_at_every_request(bucket, folder, monkeypatch, stride):
    monkeypatch.setattr("ocflstore.backends.patience.random.uniform", lambda low, high: 0)
    # A part too large for memory makes even a small file go up as a multipart upload.
    monkeypatch.setattr(
        "ocflstore.backends.s3.upload.part_size", lambda _, size: (17 if size == 999 else 8) * MIB
    )
    wire, source = Wire(bucket), folder({**NEW, "big": noise(999)})
    for step in itertools.count(1, stride):
        store = fresh(bucket, folder, "update")
        wire.log.clear()
        wire.meddle = lambda number, _, request, step=step: (
            lose_reply(request) if number == step else None
        )
        assert bucket.open(s3=wire.options, jobs=1).put(source, ID).version == "v2"
        assert next(store.validate([ID])).valid
        if bucket.uploads():  # the reply that named the upload was the one lost
            store.recover()
        assert not bucket.paths("extensions/") and not bucket.uploads()
        if len(wire.log) < step:
            break
    assert wire.count("CompleteMultipartUpload") == 1


@pytest.mark.every_server
def test_a_rerun_adopts_finished_uploads(bucket, folder, expired):
    files = {"a": b"1", "big": noise(9 * MIB), "m": b"old", "z": b"last"}
    store = fresh(bucket, folder, "create")
    dead = threading.Event()

    def die(number, operation, request):
        if dead.is_set() or request.url.endswith("content/z"):
            dead.set()
            raise Dead

    with pytest.raises(Dead):
        bucket.open(s3=Wire(bucket, die).options, jobs=1).put(folder(files), ID)
    files["m"] = b"changed since"
    wire = Wire(bucket)
    result = bucket.open(s3=wire.options).put(folder(files), ID)
    assert result.bytes_written == len(b"changed since" + b"last")
    assert (wire.count("PutObject", "/content/"), wire.count("UploadPart")) == (2, 0)
    assert seen(store) == files
    bucket.assert_sound()


def stalled_put(place):
    """A real process that has uploaded one part of its stdin, and waits for more."""
    process = subprocess.Popen(
        [*COMMAND, "-r", place.location, "put", "-", ID, "--name", "big"], stdin=subprocess.PIPE
    )
    process.stdin.write(noise(12 * MIB))
    while not place.uploads():
        assert process.poll() is None
        time.sleep(0.05)
    return process


def test_real_claims_are_renewed_and_expire(bucket, folder, monkeypatch):
    store = fresh(bucket, folder, "create")
    monkeypatch.setenv("OCFLSTORE_S3_CLAIM_SECONDS", "2")
    process = stalled_put(bucket)
    try:
        with pytest.raises(ConflictError, match="at work"):
            store.put(b"1", ID, name="a")
        assert "at work" in store.recover(dry_run=True)[0].actions[0]
        assert "at work" in store.recover()[0].actions[0] and bucket.uploads()
        process.send_signal(signal.SIGSTOP)
        assert store.put(b"1", ID, name="a").version == "v1"
        process.send_signal(signal.SIGCONT)
        process.stdin.close()
        assert process.wait() == 4
    finally:
        process.kill()
    store.recover()
    assert seen(store) == {"a": b"1"}
    bucket.assert_sound()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_during_a_multipart_upload(bucket, folder, number):
    store = fresh(bucket, folder, "create")
    before = bucket.files()
    process = stalled_put(bucket)
    process.send_signal(number)
    if process.wait() != 130:
        assert number == signal.SIGKILL and store.recover(force=True)
    assert bucket.files() == before and bucket.uploads() == []


@pytest.mark.parametrize("behind", [["inventory.json.sha512"], ROOT_FILES])
@pytest.mark.on_azure
def test_a_put_that_first_finishes_a_commit_publishes_its_own(bucket, folder, behind):
    store = fresh(bucket, folder, "update")
    store.put(folder(RIVAL), ID)
    for name in behind:  # as in a copy of a disk on which a writer had died
        bucket.write(f"{ID}/{name}", bucket.read(f"{ID}/v1/{name}"))
    assert store.put(folder(NEW), ID).version == "v3"
    assert seen(store) == NEW
    bucket.assert_sound()


@pytest.mark.parametrize("again", [None, RIVAL, OLD])
@pytest.mark.parametrize("kind", ["create", "update"])
@pytest.mark.on_azure
def test_late_publishing_leaves_nothing_of_a_purged_object(bucket, folder, kind, again):
    if bucket.is_advisory:
        pytest.skip("without conditions, such a stall is the risk that the user has accepted")
    wire, source = Wire(bucket), folder(NEW)
    for step in range(1, 6 if kind == "create" else 5):
        store = fresh(bucket, folder, kind)
        writes = itertools.count(1)

        def pause(number, operation, request, step=step, store=store, writes=writes):
            publishes = operation == "PutObject" and re.search("inventory|ocfl_obj", request.url)
            if publishes and next(writes) == step:
                store.purge(ID)
                if again:
                    store.put(folder(again), ID, message="Again")

        wire.meddle = pause
        bucket.open(s3=wire.options, jobs=1).put(source, ID)
        assert seen(store) == again
        bucket.assert_sound()


def test_a_paused_recover_spares_the_object_that_replaces_its_own(bucket, folder, expired):
    store = fresh(bucket, folder, "update")

    def pause(number, operation, request):
        # The second such listing is the search for stray files.
        is_flat = operation == "ListObjectsV2" and "delimiter" not in request.url
        if is_flat and next(listings) == 2:
            store.purge(ID)
            store.put(folder(NEW), ID)

    listings = itertools.count(1)
    (result,) = bucket.open(s3=Wire(bucket, pause).options).recover([ID])
    assert "at work" in result.actions[0] and seen(store) == NEW


def test_an_unanswered_commit_says_that_it_may_have_arrived(bucket, folder, monkeypatch):
    if bucket.server == "like-r2":
        pytest.skip("its limit on writes to one key takes more than one attempt")
    store = fresh(bucket, folder, "update")
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")

    def meddle(number, operation, request):
        if operation == "PutObject" and b'"committed"' in request.body.getvalue():
            lose_reply(request)

    with pytest.raises(StorageError, match="may be committed"):
        bucket.open(s3=Wire(bucket, meddle).options).put(folder(NEW), ID)
    assert seen(store) == NEW
    bucket.assert_sound()


def die_while_creating(place, source):
    def die(number, operation, request):
        if wire.count("PutObject", "content/keep"):
            raise Dead

    wire = Wire(place, die)
    with pytest.raises(Dead):
        place.open(s3=wire.options, jobs=1).put(source, ID)
    assert place.paths(f"{ID}/v1/content/")


@pytest.mark.parametrize("heir", ["purge", "failing put"])
def test_a_takeover_does_not_hide_an_unborn_object_from_recover(bucket, folder, expired, heir):
    store = fresh(bucket, folder, "create")
    before = bucket.files()
    die_while_creating(bucket, folder(NEW))
    if heir == "purge":
        store.purge(ID)
    else:
        wire = Wire(
            bucket, lambda _, name, r: reply(r, 403) if name == "ListMultipartUploads" else None
        )
        with pytest.raises(StorageError):
            bucket.open(s3=wire.options).put(folder(NEW), ID)
    store.recover()
    assert bucket.files() == before


def test_a_rival_s_version_is_a_conflict_and_not_corruption(bucket, folder, expired):
    store = fresh(bucket, folder, "create")
    die_while_creating(bucket, folder(NEW))

    def pause(number, operation, request):
        # This is the look at the dead writer's uploads, which comes once the claim is held.
        if operation == "ListObjectsV2" and "%2Fv1%2F" in request.url and not results:
            results.append(store.put(folder(RIVAL), ID))

    results = []
    with pytest.raises(ConflictError):
        bucket.open(s3=Wire(bucket, pause).options).put(folder(NEW), ID)
    assert seen(store) == RIVAL


def test_a_refused_purge_is_not_carried_out_by_the_next_writer(bucket, folder, expired):
    store = fresh(bucket, folder, "update")
    wire = Wire(bucket)
    purger = bucket.open(s3=wire.options)
    purger.put(folder(OLD), ID)  # the server's conditions are probed once
    wire.meddle = lambda _, name, r: reply(r, 403) if name.startswith("Delete") else None
    with pytest.raises(StorageError):
        purger.purge(ID)
    assert store.put(b"1", ID, name="later", merge=True).version == "v2"
    assert seen(store) == {**OLD, "later": b"1"}
    bucket.assert_sound()


def test_content_that_has_lost_every_inventory_is_no_unfinished_upload(moto):
    store = moto.create()
    store.put(b"the only copy", ID, name="a")
    for path in moto.paths(store.path(ID)):
        if "/content/" not in path:
            moto.delete(path)
    before = moto.files()
    with pytest.raises(CorruptObjectError, match="no inventory"):
        store.put(b"other", ID, name="b")
    (result,) = store.recover([ID])
    assert "no inventory" in result.problems[0]
    assert moto.files() == before
