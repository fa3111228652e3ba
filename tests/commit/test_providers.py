"""Servers that keep only some conditions, or none, and writers of the first release."""

import copy
import io
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import nullcontext, suppress

import pytest
from botocore.exceptions import ReadTimeoutError

from ocflstore import ConflictError, CorruptObjectError, S3Options, StorageError
from ocflstore.root.work_files import work_key
from support.files import ID, MIB, cli_json, contents, noise
from support.wire import Dead, Wire, lose_reply, reply, send

WORK = "extensions/ocflstore-work/"


def without_conditions(behaviour, headers=("If-Match", "If-None-Match")):
    def meddle(number, operation, request):
        for header in headers:
            if header in request.headers and request.method != "GET":
                if behaviour == "ignores":
                    del request.headers[header]
                else:
                    return reply(request, 501 if behaviour == "does not implement" else 412)

    return meddle


def is_commit(operation, request):
    return operation == "PutObject" and b'"committed"' in request.body.getvalue()


@pytest.mark.every_server
def test_a_whole_life_on_each_server(bucket, folder, tmp_path):
    store = bucket.create(layout="0003")
    before = bucket.files()
    (info,) = cli_json("-r", bucket.location, "info", "--probe")
    assert info["concurrency"] == ("advisory" if bucket.is_advisory else "safe")
    assert bucket.files() == before
    files = {"a": b"1", "big": noise(9 * MIB)}
    assert [store.put(folder(state), ID).version for state in ({"a": b"0"}, files)] == ["v1", "v2"]
    assert contents(store) == files
    copy = bucket.elsewhere()
    for version in ("v1", "v2"):
        bucket.open().get(ID, copy.location, version=version, overwrite=True)
    assert copy.files() == files
    key = f"{bucket.prefix}{store.path(ID)}/v3/content/abandoned"
    bucket.client.create_multipart_upload(Bucket=bucket.bucket, Key=key)
    assert "would abort 1" in store.recover(dry_run=True)[0].actions[0]
    assert "aborted 1" in store.recover()[0].actions[0]
    bucket.assert_sound()
    assert store.purge(ID).remaining == 0 and bucket.files() == before


def test_a_disk_is_probed_too(local, memory):
    for place, expected in ((local, "safe"), (memory, "advisory")):
        store = place.create()
        assert (store.info().concurrency, store.info(probe=True).concurrency) == (None, expected)
        place.assert_sound()


@pytest.mark.parametrize(
    ("behaviour", "headers"),
    [
        ("ignores", ["If-Match", "If-None-Match"]),
        ("ignores", ["If-Match"]),
        ("ignores", ["If-None-Match"]),
        ("does not implement", ["If-Match", "If-None-Match"]),
        ("does not implement", ["If-Match"]),
        ("refuses even a correct one", ["If-Match"]),
    ],
)
def test_a_server_without_conditions_needs_consent(moto, behaviour, headers):
    moto.create()
    before, wire = moto.files(), Wire(moto, without_conditions(behaviour, headers))
    said = "ignores" if behaviour == "ignores" else "does not implement"
    with pytest.raises(StorageError, match=f"{said}.*SINGLE_WRITER"):
        moto.open(s3=wire.options).put(b"1", ID, name="a")
    assert moto.files() == before and len(wire.log) < 40
    store = moto.open(s3=S3Options(client=wire.client, single_writer=True))
    assert [store.put(data, ID, name="a").version for data in (b"1", b"2")] == ["v1", "v2"]
    assert store.info(probe=True).concurrency == "advisory"
    moto.assert_sound()


def test_a_refused_recover_leaves_a_committed_claim_as_it_is(moto, expired):
    moto.create()
    ignore, dead = without_conditions("ignores"), threading.Event()

    def die_after_commit(number, operation, request):
        if dead.is_set():
            raise Dead
        if is_commit(operation, request):
            dead.set()
        return ignore(number, operation, request)

    with pytest.raises(Dead):
        moto.open(s3=Wire(moto, die_after_commit, single_writer=True).options).put(
            b"1", ID, name="a"
        )
    before = moto.files()
    with pytest.raises(StorageError, match="SINGLE_WRITER"):
        moto.open(s3=Wire(moto, ignore).options).recover()
    assert moto.files() == before
    moto.open(s3=Wire(moto, ignore, single_writer=True).options).recover()
    assert contents(moto.open()) == {"a": b"1"}
    moto.assert_sound()


@pytest.mark.parametrize("is_passing", [True, False])
@pytest.mark.every_case
def test_half_a_claim_is_damage_only_if_it_stays(moto, is_passing):
    """rclone's server writes a file in place, so a rival may see a claim that is being renewed."""
    moto.create().put(b"0", ID, name="first")
    claim = f"{WORK}{work_key(moto.open().object(ID).info().path)}.claim-0123456789abcdef"
    moto.write(claim, b'{"path": "')
    looks = []

    def meddle(number, operation, request):
        if operation == "GetObject" and request.url.endswith(claim):
            looks.append(number)
            if is_passing and len(looks) == 2:
                moto.delete(claim)

    store = moto.open(s3=Wire(moto, meddle).options)
    with nullcontext() if is_passing else pytest.raises(CorruptObjectError, match="not a claim"):
        store.put(b"1", ID, name="second")
    assert contents(store) == ({"second": b"1"} if is_passing else {"first": b"0"})


@pytest.mark.parametrize("moment", ["/content/", "/v2/inventory.json", "obj/inventory.json"])
@pytest.mark.long
def test_living_writers_overlap_without_conditions(moto, moment):
    moto.create().put(b"0", ID, name="first")
    ignore, outcome = without_conditions("ignores"), []
    settings = {"single_writer": True, "claim_seconds": 1}
    rival = moto.open(s3=Wire(moto, ignore, **settings).options)

    def meddle(number, operation, request):
        if operation == "PutObject" and moment in request.url and not outcome:
            outcome.append(None)
            with pytest.raises(ConflictError, match="at work"):
                rival.put(b"2", ID, name="rival", merge=True)
        return ignore(number, operation, request)

    store = moto.open(s3=Wire(moto, meddle, **settings).options, jobs=1)
    assert store.put(b"1", ID, name="own", merge=True).version == "v2" and outcome
    assert rival.put(b"2", ID, name="rival", merge=True).version == "v3"
    assert contents(store) == {"first": b"0", "own": b"1", "rival": b"2"}
    moto.assert_sound()


def test_no_success_when_another_inventory_is_in_place(moto):
    store = moto.create()
    ignore, own = without_conditions("ignores"), f"{store.path(ID)}/v1/inventory.json"

    def meddle(number, operation, request):
        if operation == "PutObject" and request.url.endswith("obj/inventory.json"):
            moto.write(own, moto.read(own).replace(b"Ours", b"Theirs"))
        return ignore(number, operation, request)

    with pytest.raises(ConflictError, match="has replaced"):
        moto.open(s3=Wire(moto, meddle, single_writer=True).options).put(
            b"1", ID, name="a", message="Ours"
        )


@pytest.mark.every_server
def test_a_commit_that_arrives_after_a_takeover_is_void(bucket, expired):
    """MinIO lets it write the claim again, although that has been removed."""
    store = bucket.create()
    store.put(b"0", ID, name="a")

    def meddle(number, operation, request):
        if is_commit(operation, request):
            assert "removed 1 files" in str(store.recover())

    with pytest.raises(ConflictError, match="stalled"):
        bucket.open(s3=Wire(bucket, meddle).options).put(b"1", ID, name="a")
    store.recover()
    assert contents(store) == {"a": b"0"}
    bucket.assert_sound()


def delayed(request):
    """A copy of a request that timed out, for sending later."""
    late = copy.copy(request)
    late.body = request.body.getvalue()
    return late


@pytest.mark.every_server
@pytest.mark.parametrize("name", [".claim-", ".witness-", ".absent-"])
def test_a_request_that_was_sent_twice_does_not_undo_a_takeover(bucket, expired, name):
    store, late = bucket.create(), []
    store.put(b"0", ID, name="a")

    def meddle(number, operation, request):
        if operation == "PutObject" and name in request.url and not late:
            late.append(delayed(request))
            if name == ".absent-":
                lose_reply(request)
            raise ReadTimeoutError(endpoint_url=request.url)
        if is_commit(operation, request):
            store.recover()
            for each in late:
                send(each).content  # noqa: B018 (waits for the whole reply)

    with pytest.raises(ConflictError, match="stalled"):
        bucket.open(s3=Wire(bucket, meddle).options).put(b"1", ID, name="a")
    store.recover()
    assert contents(store) == {"a": b"0"}
    bucket.assert_sound()


@pytest.mark.every_server
def test_a_late_copy_of_a_commit_does_not_roll_the_object_back(bucket):
    if bucket.is_advisory:
        pytest.skip("without conditions, a late request is the risk that the user has accepted")
    store, late = bucket.create(), []
    store.put(b"0", ID, name="a")

    def meddle(number, operation, request):
        if is_commit(operation, request):
            late.append(delayed(request))
        elif operation == "PutObject" and request.url.endswith("obj/inventory.json") and late:
            store.put(b"2", ID, name="a")
            send(late.pop()).content  # noqa: B018 (waits for the whole reply)

    bucket.open(s3=Wire(bucket, meddle).options, jobs=1).put(b"1", ID, name="a")
    assert contents(store) == {"a": b"2"}
    bucket.assert_sound()


@pytest.mark.every_server
def test_the_probe_outlasts_another_writer_s_tidying(bucket):
    bucket.create()
    tidied = []

    def meddle(number, operation, request):
        if (
            ".probe-" in request.url
            and b"0" * 32 in request.headers.get("If-Match", b"")
            and not tidied
        ):
            tidied.append(bucket.delete(WORK + request.url.rpartition("/")[2]))

    found = bucket.open(s3=Wire(bucket, meddle).options, jobs=1).info(probe=True)
    assert found.concurrency == ("advisory" if bucket.is_advisory else "safe")
    bucket.assert_sound()


@pytest.mark.parametrize("trouble", [KeyboardInterrupt, ConflictError])
def test_no_guard_stays_behind(moto, expired, trouble):
    store, once = moto.create(), []

    def meddle(number, operation, request):
        if operation == "PutObject" and request.url.endswith(".claim") and not once:
            once.append(time.sleep(0.2))  # by then, the listing beside it has been answered
            if trouble is ConflictError:
                store.put(b"0", ID, name="a")
            else:
                os.kill(os.getpid(), signal.SIGINT)
                time.sleep(0.2)

    writer = moto.open(s3=Wire(moto, meddle).options)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with suppress(trouble):
            writer.put(b"1", ID, name="a")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert once and not [path for path in moto.paths(WORK) if ".claim" in path]


def test_minutes_of_throttling_are_waited_out(moto, monkeypatch):
    store, pauses = moto.create(), []
    monkeypatch.setattr("ocflstore.backends.patience.time", type("", (), {"sleep": pauses.append}))

    def slow_down(number, operation, request):
        if "/content/" in request.url and sum(pauses) < 150:
            return reply(request, 503, "SlowDown")

    moto.open(s3=Wire(moto, slow_down).options).put(b"1", ID, name="a")
    assert contents(store) == {"a": b"1"}


def test_uploads_outlast_a_failure_of_the_storage(moto, folder, monkeypatch):
    store, source = moto.create(), folder({"a": b"kept", "z": b"1"})
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    wire = Wire(moto, lambda _, name, r: reply(r, 503) if r.url.endswith("content/z") else None)
    with pytest.raises(StorageError):
        moto.open(s3=wire.options, jobs=1).put(source, ID)
    assert ID not in store and store.put(source, ID).bytes_written == 1
    moto.assert_sound()


_RELEASED_PUT = """
import sys, ocflstore
store = ocflstore.Store.open(sys.argv[1])
print(store.put(sys.stdin.buffer, "ark:12345/6", name="old", merge=True).version)
"""


def released_put(place, released, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", released["PYTHONPATH"])
        patch.setenv("OCFLSTORE_S3_CLAIM_SECONDS", "1")
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _RELEASED_PUT, place.location], **pipes
        )


def test_a_released_writer_is_waited_for_and_fenced_off(seaweed, released, monkeypatch):
    store = seaweed.create()
    for version, data, force in (("v1", noise(9 * MIB), False), ("v2", noise(9 * MIB, 1), True)):
        with released_put(seaweed, released, monkeypatch) as process:
            process.stdin.write(data)
            while not seaweed.paths(WORK):
                assert process.poll() is None
                time.sleep(0.05)
            assert [path[-6:] for path in seaweed.paths(WORK)] == [".claim"]
            with pytest.raises(ConflictError, match="at work"):
                store.put(b"1", ID, name="new", merge=True)
            if force:
                store.recover(force=True)
                assert store.put(b"1", ID, name="new", merge=True).version == version
            output, errors = process.communicate()
        assert (b"stalled" in errors or b"aborted" in errors) if force else output == b"v1\n"
    store.recover()
    assert contents(store) == {"old": noise(9 * MIB), "new": b"1"}
    seaweed.assert_sound()


def test_a_released_writer_is_kept_out(seaweed, released, monkeypatch):
    store = seaweed.create()

    def meddle(number, operation, request):
        if is_commit(operation, request):
            _, errors = released_put(seaweed, released, monkeypatch).communicate(b"1")
            assert b"not a claim that this release can read" in errors

    seaweed.open(s3=Wire(seaweed, meddle).options).put(io.BytesIO(b"1"), ID, name="new")
    assert released_put(seaweed, released, monkeypatch).communicate(b"2")[0] == b"v2\n"
    assert contents(store) == {"new": b"1", "old": b"2"}
    seaweed.assert_sound()


def test_a_stale_commit_does_not_undo_a_released_writer_s(seaweed, released, monkeypatch):
    """The guard can be gone while the claim of a published commit stays."""
    store = seaweed.create()
    wire = Wire(
        seaweed,
        lambda _, name, r: reply(r, 403) if name == "DeleteObject" and ".claim-" in r.url else None,
    )
    seaweed.open(s3=wire.options).put(b"1", ID, name="new")
    assert released_put(seaweed, released, monkeypatch).communicate(b"2")[0] == b"v2\n"
    assert len(seaweed.paths(WORK)) == 1 and store.recover() == []
    assert store.object(ID).head == "v2"
    seaweed.assert_sound()
