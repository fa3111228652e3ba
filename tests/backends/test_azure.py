"""Azure, on Azurite. What the emulator lacks is answered as Microsoft's reference describes it."""

import base64
import gzip
import hashlib
import itertools
import logging
import pickle
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta
from multiprocessing import get_context
from urllib.parse import parse_qs

import pytest
from azure.core.exceptions import ClientAuthenticationError
from azure.storage.blob import ContentSettings, generate_container_sas

from ocflstore import (
    AccessDeniedError,
    ArchivedError,
    CredentialsError,
    LayoutError,
    OcflStoreError,
    RefusedError,
    S3Options,
    StorageError,
    Store,
    UsageError,
    audit,
    ingest,
    migrate,
    repair,
    sync,
)
from ocflstore.backends.locate import address_of
from ocflstore.jobs.handle import Handle
from support.azure import KEY, AzureWire, answer, connection_string
from support.files import ID, MIB, cli, cli_json, contents, make_folder, noise
from support.proxy import proxy

pytestmark = [pytest.mark.slow, pytest.mark.posix]
CONNECTION = "AZURE_STORAGE_CONNECTION_STRING"
FILES = {"a": b"1", "empty": b"", "sub/é b": b"2"}


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """Azure's usual credentials would ask a metadata address, so no test gets the real ones."""

    class SignedOut:
        def get_token(self, *_, **__):
            raise ClientAuthenticationError("a page of text\nabout every source that was tried")

    monkeypatch.setattr("azure.identity.DefaultAzureCredential", SignedOut)
    monkeypatch.setattr("ocflstore.backends.patience.random.uniform", lambda low, high: 0)


def named(tmp_path, monkeypatch, text):
    (tmp_path / "config.toml").write_text(f"[roots.main]\n{text}")
    monkeypatch.setenv("OCFLSTORE_CONFIG", str(tmp_path / "config.toml"))
    return "@main"


def token_for(place, permission="racwdl", hours=1):
    expiry = datetime.now(UTC) + timedelta(hours=hours)
    return generate_container_sas("test", place.bucket, KEY, permission=permission, expiry=expiry)


def test_it_is_a_root_a_replica_a_source_and_a_destination(azure, local, folder):
    store, other = azure.create(layout="0004"), azure.elsewhere()
    store.put(folder(FILES), ID)
    store.put(b"3", ID, name="c", merge=True, draft=True)
    store.commit(ID)
    store.get(ID, other.location)
    assert other.all_files() == FILES | {"c": b"3"}
    other.write(
        "z.gz", packed := gzip.compress(b"z"), content_settings=ContentSettings(None, "gzip")
    )
    other.write("sub", b"", metadata={"hdi_isfolder": "true"})
    (disk := local.create()).put(other.location, "copy")
    assert contents(disk, "copy") == FILES | {"c": b"3", "z.gz": packed}
    assert sync(disk, store).ok and migrate(store, "0003").ok
    azure.write(f"{store.path('copy')}/v1/content/a", b"2")
    assert not audit(store).ok and repair(store, disk, ["copy"]).ok and audit(store).ok
    assert cli_json("info", "--probe", "-r", azure.location)[0]["concurrency"] == "safe"
    azure.assert_sound()


def test_a_large_file_goes_in_checked_blocks(azure):
    data, sent = noise(17 * MIB), []

    def meddle(_, operation, request):
        if operation in ("UploadPart", "PutObject"):
            body = request.body if isinstance(request.body, bytes | None) else request.body.read()
            if hasattr(request.body, "seek"):
                request.body.seek(0)
            assert (
                request.headers["Content-MD5"]
                == base64.b64encode(hashlib.md5(body or b"").digest()).decode()
            )
            sent.append(len(body or b""))
            if sent.count(8 * MIB) == 1 and len(body or b"") == 8 * MIB:
                return answer(400, "Md5Mismatch")

    store = azure.create(s3=(wire := AzureWire(meddle)).options, jobs=1)
    store.put(data, ID, name="big")
    assert max(sent) == 8 * MIB and wire.count("UploadPart") == 4
    assert store.object(ID).read("big") == data


@pytest.mark.long
def test_a_lost_reply_at_every_write(azure, folder):
    source, wire = folder({"a": b"1", "big": noise(9 * MIB)}), AzureWire()
    for step in itertools.count(1, 2):
        place, writes = azure.elsewhere(), itertools.count(1)
        store = place.create(layout="0004")

        def lose(_, operation, request, step=step, writes=writes):
            if not operation.startswith(("Get", "Head", "List")) and next(writes) == step:
                request.lose_reply()

        wire.meddle = lose
        assert place.open(s3=wire.options, jobs=1).put(source, ID).version == "v1"
        assert next(store.validate([ID])).valid and not place.paths("extensions/ocflstore")
        if next(writes) <= step:
            break
    assert step > 12


def test_a_busy_server_is_waited_for_and_a_failing_one_is_no_loss(azure):
    azure.create().put(b"1", ID, name="a")
    wire = AzureWire(lambda number, *_: answer(503, "ServerBusy") if number < 20 else None)
    store = azure.open(s3=wire.options)
    assert contents(store) == {"a": b"1"}
    for reply in (answer(500, "InternalError"), answer(404)):
        wire.meddle = lambda *_, reply=reply: reply
        with pytest.raises(OcflStoreError) as raised:
            store.object(ID)
        assert raised.value.code == "storage"


# Credentials.


def test_a_sas_token_shows_nowhere(azure, tmp_path, monkeypatch, caplog):
    token = token_for(azure)
    secret = parse_qs(token)["sig"][0].strip("=").replace("+", "/").split("/")
    secret = max(secret, key=len)
    monkeypatch.delenv(CONNECTION)
    monkeypatch.setenv("OFFSITE", f' "?{token}"\r\n')
    settings = (
        f'url = "{azure.location}"\nendpoint = "{azure.endpoint}"\nCredentials-From = "OFFSITE"'
    )
    root = named(tmp_path, monkeypatch, settings)
    with caplog.at_level(logging.DEBUG):
        store = Store.create(root)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            assert ingest(store, make_folder(tmp_path / "drop", {"o/a": "1"}), executor=pool).ok
        assert audit(store).ok
        named(tmp_path, monkeypatch, settings.replace(azure.endpoint, "http://127.0.0.1:1/test"))
        with pytest.raises(OcflStoreError) as raised:
            Store.open(root)
    assert raised.value.code == "unreachable" and "sig=REDACTED" in caplog.text
    stored = [gzip.decompress(x) if x[:2] == b"\x1f\x8b" else x for x in azure.all_files().values()]
    texts = [caplog.text, *traceback.format_exception(raised.value), pickle.dumps(Handle(store))]
    assert secret not in str([*texts, *stored])


@pytest.mark.parametrize("kind", ["token", "key", "string with a token", "string in lines"])
def test_the_usual_variables(azure, tmp_path, monkeypatch, kind):
    azure.create().put(b"1", ID, name="a")
    monkeypatch.delenv(CONNECTION)
    token = token_for(azure, "rl")
    name, value = {
        "token": ("AZURE_STORAGE_SAS_TOKEN", token),
        "key": ("AZURE_STORAGE_KEY", KEY),
        "string with a token": (
            CONNECTION,
            f"BlobEndpoint={azure.endpoint}/;SharedAccessSignature={token}",
        ),
        "string in lines": (CONNECTION, connection_string(azure.endpoint).replace(";", ";\r\n")),
    }[kind]
    monkeypatch.setenv(name, value)
    settings = f'url = "{azure.location}"\naccount = "test"\nendpoint = "{azure.endpoint}"'
    store = Store.open(named(tmp_path, monkeypatch, settings))
    assert contents(store) == {"a": b"1"}
    if "token" in kind:
        with pytest.raises(AccessDeniedError):
            store.put(b"2", ID, name="a")


def test_an_account_is_not_reached_with_the_secret_of_another(azure, tmp_path, monkeypatch):
    wire = AzureWire(lambda *_: pytest.fail("a request was sent"))
    options = S3Options(settings=(*wire.options.settings, ("account", "Other")))
    assert address_of("az://abc/d", options) == "az://other.blob.core.windows.net#abc/d"
    with pytest.raises(CredentialsError, match=r"^no usable Azure credentials.*az login.*TOKEN$"):
        Store.open(azure.location, s3=options)


def test_one_line_says_what_is_missing(azure, tmp_path, monkeypatch):
    def said(location, code):
        with pytest.raises(OcflStoreError) as raised:
            Store.create(location)
        assert raised.value.code == code and "\n" not in str(raised.value)
        assert "hunter2" not in "".join(traceback.format_exception_only(raised.value))
        return str(raised.value)

    assert "create it first" in said("az://absent/root", "bucket_not_found")
    assert "small letters" in said("az://Archive/root", "usage")
    assert "no token" in said(f"{azure.location}?sig=hunter2", "usage")
    for key in ("connection_string", "account_key", "sas_token"):
        root = named(tmp_path, monkeypatch, f'url = "az://abc"\n{key} = "hunter2"')
        assert "is a secret" in said(root, "usage")
    root = named(tmp_path, monkeypatch, 'url = "az://abc"\ncredentials_from = "UNSET"')
    assert "set UNSET" in said(root, "credentials")
    monkeypatch.setenv(CONNECTION, connection_string(azure.endpoint).replace(KEY, "b3RoZXI="))
    assert "check the key" in said(azure.location, "access_denied")
    monkeypatch.setenv(CONNECTION, connection_string(azure.endpoint).replace(KEY, "hunter2"))
    assert "no usable" in said(azure.location, "credentials")
    monkeypatch.setenv(CONNECTION, "hunter2")
    assert "no connection string" in said(azure.location, "credentials")
    monkeypatch.delenv(CONNECTION)
    assert CONNECTION in cli("ls", "-r", azure.location, expect=5).errors
    monkeypatch.setitem(sys.modules, "ocflstore.backends.azure.store", None)
    assert "pip install 'ocflstore[azure]'" in said(azure.location, "usage")


# Names and kinds of account.


def test_names_that_azure_would_alter(azure, local, folder):
    files = {"dot.": b"1", "dot": b"2", "back\\slash": b"3", "c\x85": b"4", "d./\ue000": b"5"}
    store = azure.create(layout="0002")
    store.put(folder(files), "a")
    assert contents(store, "a") == files
    assert all(p.isascii() and "\\" not in p and "./" not in f"{p}/" for p in azure.paths())
    before, other = azure.files(), azure.elsewhere()
    for act in (lambda: store.put(b"1", "a.", name="f"), lambda: store.rename("a", "b.")):
        with pytest.raises(LayoutError, match="dot at the end"):
            act()
    with pytest.raises(RefusedError, match="cannot hold 4 names") as raised:
        store.get("a", other.location)
    assert sum("--safe-names" in found.message for found in raised.value.findings) == 2
    (disk := local.create()).put(folder({"a": b"1", "z\x85": b"2"}), "b")
    assert "cannot hold" in sync(disk, store).failures[0].message
    assert azure.files() == before and not other.paths() and "a." not in store


@pytest.mark.parametrize("may_ask", [True, False])
def test_a_hierarchical_namespace_is_refused_by_name(azure, may_ask):
    azure.create()

    def meddle(_, operation, request):
        if operation == "GetAccount" and not may_ask:
            return answer(403, "AuthorizationPermissionMismatch")
        (reply := request.send()).headers["x-ms-is-hns-enabled"] = "true"
        if operation in ("GetObject", "HeadObject") and reply.ok:
            reply.headers["x-ms-resource-type"] = "file"
        return reply

    with pytest.raises(UsageError, match="hierarchical namespace"):
        azure.open(s3=AzureWire(meddle).options)


# Tiers, and what Azure keeps.


def test_the_archive_tier_is_cold(azure, folder):
    with pytest.raises(UsageError, match="Hot, Cool, Cold, Archive"):
        azure.create(s3=S3Options(storage_class="GLACIER")).put(b"1", ID, name="a")
    azure.open(s3=S3Options(storage_class="ARCHIVE")).put(folder({"a": b"1", "b": b"2"}), ID)
    asked = []

    def rehydrating(_, operation, request):
        if operation == "RestoreObject":
            asked.append(request.headers["x-ms-rehydrate-priority"])
            return answer(202)
        if operation == "HeadObject" and "/content/" in request.url and asked:
            (reply := request.send()).headers["x-ms-archive-status"] = "rehydrate-pending-to-hot"
            return reply

    store = azure.open(s3=AzureWire(rehydrating).options, jobs=1)
    assert audit(store).counts == {"cold": 1}
    with pytest.raises(ArchivedError, match="thaw"):
        store.object(ID).read("a")
    assert store.thaw(ID, tier="Expedited").pending == 2 and asked == ["High"]
    assert azure.open().thaw(ID).ready == 2 and audit(store).counts == {"valid": 1}
    azure.assert_sound()


def test_a_costly_tier_is_kept_and_spared_unless_it_is_the_account_s_default(azure):
    def in_a_cool_account(_, operation, request):
        if operation == "HeadObject" and "/content/" not in request.url:
            (reply := request.send()).headers["x-ms-access-tier"] = "Cool"
            return reply

    azure.create(s3=S3Options(storage_class="cool")).put(b"1", ID, name="a")
    azure.open().rename(ID, "b")
    frugal = AzureWire(in_a_cool_account, spare_cold=True).options
    assert audit(azure.open(s3=frugal)).counts == {"cold": 1}
    assert audit(azure.open()).counts == {"valid": 1}


_KEPT = {
    "soft delete": "<Deleted>true</Deleted><Properties><Etag>0x1</Etag>",
    "versioning": "<VersionId>2026-01-01T00:00:00.0000000Z</VersionId><Properties><Etag>0x1</Etag>",
    "uncommitted blocks": "<Properties>",
}


@pytest.mark.parametrize("kept", [*_KEPT, "nothing", "unknown"])
def test_a_takedown_says_what_remains(azure, kept):
    def meddle(_, operation, request):
        if operation == "ListObjectsV2" and "deleted" in request.url and kept != "nothing":
            if kept == "unknown":
                return answer(403, "AuthorizationPermissionMismatch")
            blob = (
                f"<Blob><Name>{azure.prefix}a/v1/content/f</Name>{_KEPT[kept]}<Content-Length>6"
                "</Content-Length><BlobType>BlockBlob</BlobType></Properties></Blob>"
            )
            body = f"<EnumerationResults><Blobs>{blob}</Blobs><NextMarker/></EnumerationResults>"
            return answer(200, headers={"Content-Type": "application/xml"}, body=body.encode())

    store = azure.create(layout="0002", s3=AzureWire(meddle).options)
    store.put(b"secret", "a", name="f")
    expected = {"nothing": [], "unknown": ["remains-unknown"]}.get(kept, ["versions-remain"])
    assert [found.code for found in store.purge("a").findings] == expected


@pytest.mark.parametrize("guard", ["snapshots", "legal hold"])
def test_a_takedown_that_azure_refuses_fails(azure, guard):
    def meddle(_, operation, request):
        if guard == "legal hold" and operation == "DeleteObject" and "/content/" in request.url:
            return answer(409, "BlobImmutableDueToLegalHold")

    store = azure.create(layout="0002", s3=AzureWire(meddle).options)
    store.put(b"secret", "a", name="f")
    if guard == "snapshots":
        azure.blob("a/v1/content/f").create_snapshot()
    with pytest.raises(AccessDeniedError, match=guard):
        store.purge("a")
    assert azure.read("a/v1/content/f") == b"secret"


@pytest.mark.parametrize(
    "lock",
    [
        {"x-ms-immutability-policy-until-date": "Fri, 01 Jan 2100 00:00:00 GMT"},
        {"x-ms-legal-hold": "true"},
    ],
    ids=["policy", "hold"],
)
def test_an_immutable_object_is_not_moved(azure, lock):
    def meddle(_, operation, request):
        if operation == "HeadObject" and request.url.endswith("/a/v1/content/f"):
            (reply := request.send()).headers.update(lock)
            return reply

    store = azure.create(layout="0002", s3=AzureWire(meddle).options)
    store.put(b"1", "a", name="f")
    before = azure.files()
    with pytest.raises(AccessDeniedError, match="cannot be moved"):
        store.rename("a", "b")
    assert azure.files() == before


def test_a_takedown_removes_the_folders_that_a_mounting_tool_has_made(azure):
    store = azure.create(layout="0002")
    store.put(b"1", "a", name="Jane Doe/f")
    for path in ("a/v1", "a/v1/content", "a/v1/content/Jane Doe"):
        azure.write(path, b"", metadata={"hdi_isfolder": "true"})
    assert audit(store).ok
    store.purge("a")
    assert azure.paths("a/") == []


def test_another_server_at_the_endpoint(azure, monkeypatch):
    with proxy(azure.endpoint, lambda _: (200, b"<html>Sign in</html>")) as other:
        monkeypatch.setenv(CONNECTION, connection_string(f"{other}/test"))
        with pytest.raises(StorageError, match="is not Azure"):
            azure.open()
