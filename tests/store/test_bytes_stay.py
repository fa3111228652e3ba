"""Copies that the server makes, and streams that go straight to the storage."""

import hashlib
import itertools
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from ocflstore import (
    ArchivedError,
    ConflictError,
    CorruptObjectError,
    NotFoundError,
    RefusedError,
    S3Options,
)
from ocflstore.backends.local.writer import LocalWriter
from ocflstore.model.inventory import DRAFT_INVENTORY
from support.files import ID, MIB, contents, noise
from support.packages import bag
from support.places import LocalPlace
from support.steps import FINISHED, run_until
from support.wire import Dead, Wire, reply

FILES = {"a": b"A", "d/b": b"B", "d/e/c": b"C", "d/empty": b""}


def test_copy_from(store, folder):
    store.put(folder(FILES), "other", preserve=True)
    store.put(b"later", "other", name="a", merge=True, draft=True)
    with store.edit(ID) as edit:
        edit.copy_from("other", "a")
        edit.copy_from("other", "a", "old/", version=1)
        edit.copy_from("other", "d/", "x")
        for arguments in (("nobody", "a"), ("other", "b"), ("other", "")):
            with pytest.raises(NotFoundError):
                edit.copy_from(*arguments)
    assert "not-copied" in [finding.code for finding in edit.result.findings]
    store.purge("other")
    assert contents(store) == {
        "a": b"later",
        "old/a": b"A",
        "x/b": b"B",
        "x/e/c": b"C",
        "x/empty": b"",
    }
    with store.edit(ID) as edit:
        edit.copy_from(ID, "a", "twin")
    assert (edit.result.bytes_written, edit.result.deduplicated) == (0, 1)


def content_requests(wire):
    return [operation for operation, url in wire.log if "/content/" in url.partition("?")[0]]


@pytest.mark.parametrize("how", [{}, {"verify": True}, {"fixity": "md5"}])
def test_the_server_copies_and_the_result_says_what_was_read(bucket, how):
    bucket.create().put(data := noise(MIB + 1), "other", name="a")
    store = bucket.open(s3=(wire := Wire(bucket)).options)
    with store.edit(ID, **how) as edit:
        edit.copy_from("other", "a")
    asked = content_requests(wire)
    assert "CopyObject" in asked and "PutObject" not in asked
    assert ("GetObject" in asked) == edit.result.verified == bool(how)
    assert [finding.code for finding in edit.result.findings] == ([] if how else ["not-read"])
    assert contents(store) == {"a": data}
    bucket.assert_sound()


@pytest.mark.parametrize("where", ["local", "moto"])
@pytest.mark.parametrize("left", [None, b"", b"X"])
def test_a_damaged_file_is_not_copied(request, where, left):
    place = request.getfixturevalue(where)
    (store := place.create()).put(b"A", "other", name="a")
    stored = f"{store.path('other')}/v1/content/a"
    place.delete(stored) if left is None else place.write(stored, left)
    with pytest.raises(CorruptObjectError), store.edit(ID, verify=bool(left) or None) as edit:
        edit.copy_from("other", "a")
    assert ID not in store


def test_a_file_that_is_replaced_during_the_edit_is_not_copied(store):
    for data in (b"1", b"2"):
        store.put(data, "other", name="a")
    with pytest.raises(ConflictError), store.edit(ID) as edit:
        edit.copy_from("other", "a")
        store.rollback("other", 1)
        store.put(b"3", "other", name="a")
    assert ID not in store


def test_an_archived_file_is_not_copied(moto):
    moto.create(s3=S3Options(storage_class="GLACIER")).put(b"A", "other", name="a")
    with pytest.raises(ArchivedError, match="thaw"), moto.open().edit(ID) as edit:
        edit.copy_from("other", "a")


@pytest.mark.parametrize("part", [256 * MIB, 5 * MIB])
def test_a_deposit_from_the_same_server(bucket, monkeypatch, part):
    monkeypatch.setattr("ocflstore.backends.s3.copying._COPY_PART", part)
    source, data = bucket.elsewhere(), noise(8 * MIB + 1)
    source.write(
        "a", data, Metadata={"private": "note", "sha512": "wrong"}, ContentType="text/html"
    )
    store = bucket.create(s3=(wire := Wire(bucket)).options)
    assert store.put(source.location, ID, fixity="md5").verified
    if bucket.server != "rclone" or part > len(data):  # It copies no parts.
        assert not {"PutObject", "UploadPart"} & set(content_requests(wire))
    key = f"{bucket.prefix}{store.path(ID)}/v1/content/a"
    head = bucket.client.head_object(Bucket=bucket.bucket, Key=key)
    metadata = {name.lower(): value for name, value in head["Metadata"].items()}
    if bucket.server != "rclone":  # It ignores the order to replace these.
        assert metadata["sha512"] == hashlib.sha512(data).hexdigest()
        assert "private" not in metadata and head.get("ContentType") != "text/html"
    assert contents(store) == {"a": data}
    bucket.assert_sound()


@pytest.mark.parametrize("trouble", ["changed", "changed unnoticed", "denied"])
def test_trouble_between_reading_and_copying(moto, trouble):
    def meddle(number, operation, request):
        if operation != "CopyObject":
            return None
        if trouble == "denied":
            return reply(request, 403, "AccessDenied")
        source.write("a", noise(MIB + 1, 2))
        if trouble == "changed":
            return reply(request, 412, "PreconditionFailed")
        del request.headers["x-amz-copy-source-if-match"]
        return None

    (source := moto.elsewhere()).write("a", data := noise(MIB + 1))
    store = moto.create(s3=Wire(moto, meddle).options)
    if trouble == "denied":
        store.put(source.location, ID)
        assert contents(store) == {"a": data}
    else:
        with pytest.raises(RefusedError, match="changed while"):
            store.put(source.location, ID)
        assert ID not in store
    moto.assert_sound()


@pytest.fixture
def no_spool(monkeypatch):
    """Streams count as long from 10 bytes on, and the temporary folder takes nothing."""
    monkeypatch.setattr("ocflstore.deposit.edit._COPIED_AT_ONCE", 10)
    write = tempfile.SpooledTemporaryFile.write

    def write_little(self, data):
        assert len(data) <= 10
        return write(self, data)

    monkeypatch.setattr(tempfile.SpooledTemporaryFile, "write", write_little)


def long(letter):
    return iter([letter * 20])


@pytest.mark.parametrize("draft", [False, True])
def test_long_streams_follow_the_edit(place, store, no_spool, draft):
    def broken():
        yield noise(MIB + 1)
        raise ConnectionResetError

    store.put(b"k" * 20, ID, name="keep")
    with store.edit(ID, draft=draft, fixity="sha1") as edit:
        edit.add("a", long(b"1"), checksums={"md5": hashlib.md5(b"1" * 20).hexdigest()})
        edit.rename("a", "b")
        edit.add("a/below", b"2")
        edit.add("A", long(b"3"))
        edit.add("twice", long(b"4"))
        edit.add("twice", long(b"5"))
        edit.add("twin", long(b"5"))
        edit.add("known", long(b"k"))
        edit.add("gone/deep/x", long(b"6"))
        edit.remove("gone")
        with pytest.raises(RefusedError, match="checksum"):
            edit.add("wrong/x", long(b"7"), checksums={"md5": "0" * 32})
        with pytest.raises(ConnectionResetError):
            edit.add("broken/x", broken())
        assert contents(place.open()).keys() == {"keep"}
    letters = {"keep": b"k", "b": b"1", "A": b"3", "twice": b"5", "twin": b"5", "known": b"k"}
    assert contents(store) == {"a/below": b"2"} | {p: x * 20 for p, x in letters.items()}
    assert edit.result.bytes_written == 61
    assert store.object(ID).stat("b").fixity.keys() == {"md5", "sha1"}
    assert all(verdict.valid for verdict in store.validate())
    store.commit(ID)


def test_threads_add_equal_streams(local, no_spool, monkeypatch):
    store, both, finish = local.create(), threading.Barrier(2), LocalWriter.finish
    monkeypatch.setattr(LocalWriter, "finish", lambda *given: (both.wait(9), finish(*given)))
    with store.edit(ID) as edit, ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: edit.add(name, long(b"1")), "ab"))
    local.assert_sound()


def test_a_checksum_of_a_file_that_resealing_rewrites(local, folder):
    (store := local.create()).put(folder(bag({"a": "1"})), ID)
    (upload := store.upload()).append(b"Title: New\n")
    with pytest.raises(RefusedError, match="checksum"), store.edit(ID, reseal=True) as edit:
        edit.add("bag-info.txt", upload, checksums={"md5": "0" * 32})


def test_an_edit_that_fails_leaves_no_stream(place, store, no_spool):
    before = place.files()
    with pytest.raises(KeyError), store.edit(ID) as edit:
        edit.add("a", long(b"1"))
        raise KeyError
    assert place.files() == before


def test_a_long_stream_heals(place, store, no_spool):
    store.put(b"1" * 20, ID, name="a")
    place.write(f"{store.path(ID)}/v1/content/a", b"short")
    with store.edit(ID) as edit:
        edit.add("a", long(b"1"))
    assert edit.result.healed == 1 and contents(store) == {"a": b"1" * 20}


@pytest.mark.parametrize("draft", [False, True])
def test_another_writer_comes_first_on_a_disk(local, no_spool, draft):
    store = local.create()
    with pytest.raises(ConflictError), store.edit(ID, draft=draft) as edit:
        edit.add("a", long(b"0"))
        store.put(b"1", ID, name="first", draft=draft)
    with store.edit(ID, retries=1, draft=draft) as edit:
        edit.add("a", long(b"1"))
        edit.rename("a", "b")
        store.put(b"2", ID, name="second", merge=True, draft=draft)
    assert contents(store) == {"first": b"1", "second": b"2", "b": b"1" * 20}
    store.commit(ID)
    local.assert_sound()


def stream_and_copy(store):
    with store.edit(ID, retries=1) as edit:
        edit.add("a", long(b"1"))
        edit.add("a", long(b"2"))
        edit.copy_from("other", "b")


def check_after_death(place):
    store, whole = place.open(), {"a": b"2" * 20, "b": b"B"}
    assert ID not in store or contents(store) == whole
    stream_and_copy(store)
    assert contents(store) == whole and store.object(ID).head == "v1"
    assert not any(result.problems for result in store.recover())
    assert all(verdict.valid for verdict in store.validate())


@pytest.mark.posix
def test_killed_at_every_step_on_a_disk(tmp_path, no_spool, stride):
    for step in itertools.count(1, stride):
        (store := (place := LocalPlace(tmp_path)).create()).put(b"B", "other", name="b")
        outcome = run_until(step, lambda: stream_and_copy(store))
        check_after_death(place)
        if outcome == FINISHED:
            break
    assert step > 20


@pytest.mark.long
@pytest.mark.on_azure
def test_killed_at_every_step_in_a_bucket(bucket, expired, no_spool, stride):
    for step in itertools.count(1, stride):
        (place := bucket.elsewhere()).create().put(b"B", "other", name="b")
        (wire := Wire(place)).die_before_write(step)
        is_finished = False
        with suppress(Dead):
            stream_and_copy(place.open(s3=wire.options))
            is_finished = True
        check_after_death(place)
        if is_finished:
            break
    assert step > 8


def test_a_draft_that_has_lost_its_inventory_is_not_passed_over(place):
    (store := place.create()).put(b"1", ID, name="a")
    store.object(ID)
    place.open().put(b"2", ID, name="a", draft=True)
    (warm := place.open()).object(ID)
    place.delete(f"{store.path(ID)}/{DRAFT_INVENTORY}")
    for reader in (store, warm, place.open()):
        with pytest.raises(CorruptObjectError, match="has no inventory"):
            reader.object(ID)
        assert reader.object(ID, draft=False).read("a") == b"1"
