"""Credentials that fail, and providers that refuse a part of what is sent. All is imitated."""

import io
import json
import sys
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest
from botocore.credentials import RefreshableCredentials
from botocore.exceptions import ClientError

from ocflstore import (
    ConflictError,
    CredentialsError,
    RefusedError,
    StorageError,
    audit,
    migrate,
    sync,
)
from ocflstore.backends.s3 import upload
from support.files import ID, MIB, cli_json, contents, noise
from support.wire import Wire, reply, send


def refusing(status, code, after=0):
    def meddle(number, operation, request):
        if number > after:
            return reply(request, status, code, body=b"" if request.method == "HEAD" else None)

    return meddle


@pytest.mark.parametrize(
    ("status", "code", "cause"),
    [
        (400, "ExpiredToken", "have expired"),
        (400, "TokenRefreshRequired", "have expired"),
        (403, "RequestTimeTooSkewed", "clock"),
        (403, "SignatureDoesNotMatch", "secret key"),
    ],
)
def test_rejected_credentials_are_named_at_every_request(moto, status, code, cause):
    """A HEAD's reply has no body that could name them."""
    moto.create().put(b"1", ID, name="a")
    wire = Wire(moto)
    moto.open(s3=wire.options, jobs=1).thaw(ID)
    moto.open(s3=wire.options, jobs=1).object(ID).read("a")
    assert wire.count("HeadObject")
    for step in range(len(wire.log)):
        wire.meddle = refusing(status, code, step)
        wire.log.clear()
        with pytest.raises(CredentialsError, match=cause):
            moto.open(s3=wire.options, jobs=1).thaw(ID)
            moto.open(s3=wire.options, jobs=1).object(ID).read("a")


def test_a_bare_400_with_another_cause_is_not_laid_on_the_credentials(moto):
    moto.create().put(b"1", ID, name="a")
    wire = Wire(moto, lambda _, name, r: reply(r, 400, body=b"") if name == "HeadObject" else None)
    with pytest.raises(StorageError) as caught:
        moto.open(s3=wire.options).object(ID).stat("a")
    assert caught.value.code == "storage"


def stale():
    past = (datetime.now(UTC) - timedelta(hours=1)).isoformat()
    return {"access_key": "test", "secret_key": "testtest", "token": "t", "expiry_time": past}


def denied():
    refusal = {"Error": {"Code": "AccessDenied"}, "ResponseMetadata": {"HTTPStatusCode": 403}}
    raise ClientError(refusal, "AssumeRole")


@pytest.mark.parametrize("renew", [stale, denied])
def test_credentials_that_expire_in_a_put(moto, folder, expired, renew):
    store, source = moto.create(), folder({"a": b"1", "b": b"2"})

    def expire(number, operation, request):
        if request.url.endswith("content/a"):
            credentials = RefreshableCredentials.create_from_metadata(stale(), renew, "test")
            wire.client._request_signer._credentials = credentials

    wire = Wire(moto, expire)
    with pytest.raises(CredentialsError, match="renewed"):
        moto.open(s3=wire.options, jobs=1).put(source, ID)
    assert store.put(source, ID).bytes_written == 1
    moto.assert_sound()


@pytest.mark.parametrize("job", ["audit", "migrate", "sync"])
def test_a_job_stops_when_its_credentials_expire(moto, local, expired, job):
    store = moto.create()
    store.put(b"1", ID, name="a")

    def expire(number, operation, request):
        if "/content/" in request.url:
            wire.meddle = refusing(400, "ExpiredToken")
            return wire.meddle(number, operation, request)

    wire = Wire(moto, expire)
    run = {"audit": audit, "migrate": partial(migrate, layout="0004")}.get(job)
    with pytest.raises(CredentialsError, match="have expired"):
        (run or partial(sync, target=local.create()))(moto.open(s3=wire.options))
    assert audit(store, fixity=False).ok


def test_the_command_s_exit_code_for_stale_credentials(moto, tmp_path):
    moto.create()
    given = {"Version": 1, "AccessKeyId": "a", "SecretAccessKey": "b"}
    given["Expiration"] = stale()["expiry_time"]
    (script := tmp_path / "credentials.py").write_text(f"print({json.dumps(given)!r})")
    config = tmp_path / "config"
    config.write_text(f"[profile old]\ncredential_process = {sys.executable} {script}\n")
    env = {"AWS_CONFIG_FILE": str(config), "OCFLSTORE_S3_PROFILE": "old"}
    (line,) = cli_json("-r", moto.location, "ls", expect=5, env=env)
    assert line["error"] == "credentials" and "expired" in line["message"]


@pytest.mark.parametrize(
    ("header", "status", "has_conditions"),
    [("checksum", 400, False), ("sdk-checksum-algorithm", 400, True), ("checksum-mode", 501, True)],
)
def test_a_server_that_refuses_checksum_headers_gets_md5(moto, header, status, has_conditions):
    refused = []

    def meddle(number, operation, request):
        if any(header in name.lower() for name in request.headers):
            refused.append(operation)
            body = b"" if request.method == "HEAD" else None
            return reply(request, status, "InvalidArgument", body)
        is_conditional = "If-Match" in request.headers or "If-None-Match" in request.headers
        if is_conditional and not has_conditions and request.method != "GET":
            return reply(request, 501, "NotImplemented")
        if operation in ("PutObject", "UploadPart"):
            assert "Content-MD5" in request.headers or "x-amz-checksum-crc32" in request.headers

    store = moto.create(s3=Wire(moto, meddle, single_writer=True).options, jobs=1)
    files = {"a": b"1", "big": noise(9 * MIB)}
    for name, data in files.items():
        store.put(data, ID, name=name, merge=True)
    store.rename(ID, "new")
    # botocore repeats a HEAD after a 400, in case the region was wrong.
    assert 1 <= len(refused) <= 3 and contents(store, "new") == files
    moto.assert_sound()


@pytest.mark.parametrize("is_r2", [False, True])
def test_a_stream_s_parts_are_equal_on_r2(seaweed, monkeypatch, is_r2):
    """The sizes are scaled down, so that the parts grow from the second on."""
    monkeypatch.setattr(upload, "part_size", lambda number, total: (4 + number) * MIB)
    monkeypatch.setattr(upload, "_EQUAL_PART", 5 * MIB)
    if is_r2:
        monkeypatch.setattr(upload, "_NEEDS_EQUAL_PARTS", "127.0.0.1")
    sizes = []

    def note(number, operation, request):
        if operation == "UploadPart":
            sizes.append(int(request.headers["Content-Length"]) // MIB)

    store = seaweed.create(s3=Wire(seaweed, note).options)
    store.put(io.BytesIO(noise(12 * MIB)), ID, name="a")
    assert sorted(sizes) == ([2, 5, 5] if is_r2 else [1, 5, 6])
    assert contents(store) == {"a": noise(12 * MIB)}
    monkeypatch.setattr(upload, "MAX_PARTS", 2)
    with pytest.raises(RefusedError, match="from a file"):
        store.put(io.BytesIO(noise(12 * MIB, 1)), ID, name="a")
    seaweed.assert_sound()


def test_a_short_stream_to_r2_is_one_request(moto, monkeypatch):
    monkeypatch.setattr(upload, "_NEEDS_EQUAL_PARTS", "127.0.0.1")
    wire = Wire(moto)
    store = moto.create(s3=wire.options)
    store.put(io.BytesIO(noise(2 * MIB)), ID, name="a")
    assert contents(store) == {"a": noise(2 * MIB)} and not wire.count("UploadPart")


def test_an_object_that_keeps_moving_is_given_up(moto):
    store = moto.create(layout="0003")
    layouts = [moto.read("ocfl_layout.json")]
    assert migrate(store, "0004").ok
    layouts.append(moto.read("ocfl_layout.json"))

    def flip(number, operation, request):
        assert number < 2000
        if request.url.endswith("ocfl_layout.json"):
            layouts.reverse()
            moto.write("ocfl_layout.json", layouts[0])
            return send(request)

    store = moto.open(s3=Wire(moto, flip).options, jobs=1)
    for attempt in (
        lambda: store.put(b"1", ID, name="a"),
        lambda: store.object(ID),
        lambda: list(store.validate([ID])),
    ):
        with pytest.raises(ConflictError, match="keeps changing"):
            attempt()
    assert not moto.paths("extensions/ocflstore-work/")
