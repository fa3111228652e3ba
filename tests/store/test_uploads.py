"""Uploads: resumed by anybody, killed at any step, and deposited without being sent again."""

import hashlib
import io
import itertools
import os
import shlex
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from ocflstore import ConflictError, NotFoundError, RefusedError, Store, UsageError, sync
from ocflstore.backends.s3.backend import S3Backend
from ocflstore.model.inventory import UPLOADS_FOLDER
from support.files import ID, MIB, cli, contents, noise
from support.places import LocalPlace
from support.steps import FINISHED, run_until
from support.wire import Dead, Wire, reply


def waiting(place):
    return sorted(path for path in place.all_files() if path.startswith("extensions/ocflstore-"))


def uploaded(store, *pieces):
    upload = store.upload()
    for piece in pieces:
        upload.append(piece)
    return upload


def test_an_upload_is_resumed_and_deposited(place, store):
    token = store.upload().token
    assert place.open().upload(token).append(b"abc", offset=0) == 3
    upload = place.open().upload(token.upper())
    for wrong in (0, 2, 4, -1):
        with pytest.raises(ConflictError, match="goes on at 3"):
            upload.append(b"x", offset=wrong)
    assert upload.append(b"", offset=3) == 3
    assert upload.append(iter([b"d", bytearray(b"e")]), offset=upload.offset) == 5
    assert upload.append(io.BytesIO(b"f")) == 6 and token not in repr(upload)
    assert not any("-work/" in path for path in waiting(place)) and not list(store)
    (root,) = store.validate(strict=True)
    assert root.valid and "unfinished-upload" in [finding.code for finding in root.findings]
    with pytest.raises(UsageError, match="name="):
        store.put(upload, ID)
    assert store.put(upload, ID, name="a", dry_run=True).bytes_needed == upload.offset == 6
    assert not store.put(upload, ID, name="a").findings
    store.put(store.upload(), ID, name="empty", merge=True)
    assert contents(store) == {"a": b"abcdef", "empty": b""} and not waiting(place)
    for ended in (lambda: upload.offset, lambda: upload.append(b"x"), lambda: store.upload(token)):
        with pytest.raises(NotFoundError, match="no upload"):
            ended()
    upload.abort()
    assert not waiting(place)


@pytest.mark.parametrize("token", ["", "..", "../" * 4 + "0" * 20, "0" * 32, "0" * 32 + "\n", 5])
def test_a_token_leads_nowhere_else(local, token):
    with pytest.raises(NotFoundError):
        local.create().upload(token)


def test_an_edit_takes_uploads_and_checks_them(place, store):
    upload, dropped = uploaded(store, b"a", b"b"), uploaded(store, b"c")
    with pytest.raises(RefusedError, match="checksum"), store.edit(ID) as edit:
        edit.add("a", upload, checksums={"md5": "0" * 32})
    with store.edit(ID, draft=True) as edit:
        edit.add("a", dropped)
        edit.add("a", upload, checksums={"md5": hashlib.md5(b"ab").hexdigest()})
        edit.add("b", upload)
    assert contents(store) == {"a": b"ab", "b": b"ab"} and dropped.offset == 1
    with pytest.raises(ConflictError, match="added to"), store.edit(ID, draft=True) as edit:
        edit.add("c", dropped)
        dropped.append(b"more")
    dropped.abort()
    assert not waiting(place) and store.commit(ID).added == 2


@pytest.mark.parametrize("unpack", [False, True])
@pytest.mark.parametrize("harm", ["changed", "lost", "state"])
def test_a_damaged_upload_is_not_stored(local, harm, unpack):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
        (member := tarfile.TarInfo("a")).size = 2048
        archive.addfile(member, io.BytesIO(noise(2048)))
    store, data = local.create(), packed.getvalue()
    pieces = data[:1024], data[1024:2048], data[2048:]
    store.put(uploaded(store, *pieces), "sound", name="a.tar", unpack=unpack)
    assert contents(store, "sound") == ({"a": noise(2048)} if unpack else {"a.tar": data})
    upload = uploaded(store, *pieces)
    _, middle, _, state = waiting(local)
    if harm == "lost":
        local.delete(middle)
    else:
        local.write(state if harm == "state" else middle, bytes(1024))
    with pytest.raises(RefusedError, match="upload is damaged"):
        store.put(upload, ID, name="a.tar", unpack=unpack)
    upload.abort()
    assert ID not in store and not waiting(local)


def test_a_stream_that_breaks_off_keeps_what_has_come(local):
    def stream():
        yield from [block] * 14
        raise ConnectionResetError

    store, block = local.create(), noise(MIB)
    upload = store.upload()
    with pytest.raises(ConnectionResetError):
        upload.append(stream())
    assert upload.offset == 14 * MIB
    store.put(upload, ID, name="a")
    assert contents(store) == {"a": block * 14}


def sent_by(wire):
    sizes = []

    def count(number, operation, request):
        if operation in ("PutObject", "UploadPart"):
            sizes.append(int(request.headers["Content-Length"]))

    wire.meddle = count
    return sizes


@pytest.mark.on_azure
def test_the_server_joins_pieces_of_any_size(bucket):
    sizes = [1, 3 * MIB, 2 * MIB, 7, 5 * MIB, 3]
    pieces = [noise(size, seed) for seed, size in enumerate(sizes)]
    token = uploaded(bucket.create(), *pieces).token
    store = bucket.open(s3=(wire := Wire(bucket)).options)
    sent = sent_by(wire) if bucket.server in ("seaweed", "minio", "ceph") else []
    store.put(store.upload(token), ID, name="film")
    assert sum(sent) < 50_000
    assert contents(store) == {"film": b"".join(pieces)} and not waiting(bucket)
    bucket.assert_sound()


def test_a_server_that_joins_nothing_is_sent_the_bytes(moto):
    def refuse(number, operation, request):
        return reply(request, 501, "NotImplemented") if operation == "UploadPartCopy" else None

    store = moto.create(s3=Wire(moto, refuse).options)
    store.put(uploaded(store, noise(5 * MIB), b"end"), ID, name="a")
    assert contents(store) == {"a": noise(5 * MIB) + b"end"}
    moto.assert_sound()


@pytest.mark.parametrize("where", ["local", "seaweed"])
def test_of_racing_appends_one_wins(request, where, monkeypatch):
    monkeypatch.setattr(S3Backend, "least_piece", 10)
    place = request.getfixturevalue(where)
    store = place.create()
    token = store.upload().token

    def race(number):
        upload, won = place.open().upload(token), {}
        for _ in range(8):
            with suppress(ConflictError):
                offset, data = upload.offset, b"%d" % number * (number + 2)
                upload.append(data, offset)
                won[offset] = data
        return won.items()

    with ThreadPoolExecutor(4) as pool:
        wins = sorted(itertools.chain(*pool.map(race, range(4))))
    monkeypatch.setattr(S3Backend, "least_piece", 5 * MIB)
    store.put(store.upload(token), ID, name="a")
    assert len(wins) >= 8 and contents(store) == {"a": b"".join(data for _, data in wins)}
    assert not waiting(place)


WHOLE = b"0123456789abcdefghij"


def send_and_deposit(store, token):
    upload = store.upload(token)
    for start in range(0, len(WHOLE), 7):
        upload.append(WHOLE[start : start + 7], start)
    store.put(upload, ID, name="a")
    uploaded(store, b"x").abort()


def finish(place, token):
    """The client goes on with pieces of another size."""
    store = place.open()
    with suppress(NotFoundError):
        upload = store.upload(token)
        while (start := upload.offset) < len(WHOLE):
            upload.append(WHOLE[start : start + 4], start)
        store.put(upload, ID, name="a")
    assert contents(store) == {"a": WHOLE}
    assert not any(result.problems for result in store.recover(uploads_after=0))
    assert not waiting(place)


@pytest.mark.posix
def test_killed_at_every_step_on_a_disk(tmp_path, stride):
    for step in itertools.count(1, stride):
        store = (place := LocalPlace(tmp_path)).create()
        token = store.upload().token
        outcome = run_until(step, lambda: send_and_deposit(store, token))  # noqa: B023
        finish(place, token)
        assert all(verdict.valid for verdict in store.validate())
        assert not (place.location / UPLOADS_FOLDER).exists()
        if outcome == FINISHED:
            break
    assert step > 60


@pytest.mark.long
@pytest.mark.on_azure
def test_killed_at_every_step_in_a_bucket(bucket, expired, monkeypatch, stride):
    monkeypatch.setattr(S3Backend, "least_piece", 10)
    for step in itertools.count(1, stride):
        token = (place := bucket.elsewhere()).create().upload().token
        (wire := Wire(place)).die_before_write(step)
        is_finished = False
        with suppress(Dead):
            send_and_deposit(place.open(s3=wire.options), token)
            is_finished = True
        finish(place, token)
        if is_finished:
            break
    assert step > 15


def test_recover_removes_abandoned_uploads(local):
    store = local.create()
    old, fresh = uploaded(store, b"1"), uploaded(store, b"2")
    then = time.time() - 8 * 86400
    os.utime(local.location / UPLOADS_FOLDER / old.token / "state", (then, then))
    assert store.recover(dry_run=True)[0].actions == ("would remove 1 abandoned uploads",)
    assert store.recover(uploads_after=9 * 86400) == [] and old.offset == 1
    assert store.recover()[0].actions == ("removed 1 abandoned uploads",)
    assert fresh.offset == 1 and len(waiting(local)) == 2
    with pytest.raises(UsageError):
        store.recover([ID], uploads_after=0)


@pytest.mark.parametrize("where", ["local", "moto"])
def test_a_takedown_names_uploads_and_no_replica_gets_them(request, where, tmp_path):
    place = request.getfixturevalue(where)
    (store := place.create()).put(b"secret", ID, name="a")
    uploaded(store, b"secret")
    assert sync(store, Store.create(tmp_path / "replica"), strict=True).ok
    assert not (tmp_path / "replica" / UPLOADS_FOLDER).exists()
    store.put(b"", "nothing telling", name="a", allow_empty=True)
    assert UPLOADS_FOLDER in [x.path for x in store.purge("nothing telling", reason="x").findings]
    (found,) = [f for f in store.purge(ID, reason="x").findings if f.code == "remains-unknown"]
    cli(*shlex.split(found.message.split("'")[1]), "-r", place.location)
    assert b"secret" not in place.all_files().values()


def test_a_takedown_names_the_pieces_that_a_versioned_bucket_keeps(moto):
    versioned = {"Status": "Enabled"}
    moto.client.put_bucket_versioning(Bucket=moto.bucket, VersioningConfiguration=versioned)
    store = moto.create()
    store.put(uploaded(store, b"secret"), ID, name="a")
    assert UPLOADS_FOLDER in [finding.path for finding in store.purge(ID, reason="x").findings]
