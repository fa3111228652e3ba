"""The manual's policies: enforced by MinIO, and held to what AWS documents for each call."""

import json
import re
from datetime import UTC, datetime, timedelta

import boto3
import pytest

from ocflstore import AccessDeniedError, migrate
from ocflstore.backends.s3.bucket import Bucket
from ocflstore.cli import app
from ocflstore.cli.session import Session
from support.files import ID, MIB, PROJECT, contents, noise
from support.places import S3Place
from support.serving import ask, serving
from support.wire import Dead, Wire, reply

pytestmark = [
    pytest.mark.every_server,
    pytest.mark.parametrize("bucket", ["minio"], indirect=True),
]

MANUAL = (PROJECT / "docs" / "s3.md").read_text(encoding="utf-8")
READ, WRITE, LOCK = map(json.loads, re.findall(r"```json\n(.*?)```", MANUAL, re.DOTALL))
FILES = {"a": b"1", "big": noise(6 * MIB)}

# From the S3 API reference. MinIO asks for less: none for the tags of a copy, for example.
NEEDED_ON_AWS = {
    "abort_multipart_upload": {"AbortMultipartUpload"},
    "complete_multipart_upload": {"PutObject"},
    "copy_object": {"GetObject", "PutObject", "GetObjectTagging", "PutObjectTagging"},
    "create_multipart_upload": {"PutObject"},
    "delete_object": {"DeleteObject"},
    "delete_objects": {"DeleteObject"},
    "get_object": {"GetObject"},
    "get_object_legal_hold": {"GetObjectLegalHold"},
    "get_object_retention": {"GetObjectRetention"},
    "get_object_tagging": {"GetObjectTagging"},
    "head_object": {"GetObject"},
    "list_multipart_uploads": {"ListBucketMultipartUploads"},
    "list_object_versions": {"ListBucketVersions"},
    "list_objects_v2": {"ListBucket"},
    "put_object": {"PutObject"},
    "restore_object": {"RestoreObject"},
    "upload_part": {"PutObject"},
    "upload_part_copy": {"GetObject", "PutObject"},
}
NEEDED_FOR_ARGUMENT = {
    "IfMatch": "GetObject",
    "Tagging": "PutObjectTagging",
    "ObjectLockMode": "PutObjectRetention",
    "ObjectLockLegalHoldStatus": "PutObjectLegalHold",
}


def allowed_by(*policies):
    """Only where an action is granted on its own kind of resource."""
    return {
        action.removeprefix("s3:")
        for policy in policies
        for statement in policy["Statement"]
        for action in re.findall(r"s3:\w+", str(statement["Action"]))
        if action.startswith("s3:ListBucket") != statement["Resource"].endswith("/*")
    }


@pytest.fixture
def under(monkeypatch):
    """From then on, the product has these policies and no others. Returns what AWS would want."""
    needed, request_with = set(), Bucket.request_with

    def noting(self, consume, operation, **arguments):
        needed.update(NEEDED_ON_AWS[operation])
        needed.update(NEEDED_FOR_ARGUMENT[name] for name in NEEDED_FOR_ARGUMENT.keys() & arguments)
        return request_with(self, consume, operation, **arguments)

    def assume(place, *policies, without=None):
        statements = [statement for policy in policies for statement in policy["Statement"]]
        text = json.dumps({**READ, "Statement": statements}).replace(
            ":::bucket", f":::{place.bucket}"
        )
        text = text.replace(f'"s3:{without}"', '"s3:GetObject"')
        sts = boto3.client(
            "sts",
            endpoint_url=place.endpoint,
            aws_access_key_id="test",
            aws_secret_access_key="testtest",
        )
        role = {"RoleArn": "arn:aws:iam:::role/archivist", "RoleSessionName": "test"}
        given = sts.assume_role(**role, Policy=text)["Credentials"]
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", given["AccessKeyId"])
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", given["SecretAccessKey"])
        monkeypatch.setenv("AWS_SESSION_TOKEN", given["SessionToken"])
        needed.clear()
        return needed

    monkeypatch.setattr(Bucket, "request_with", noting)
    monkeypatch.setattr("ocflstore.backends.s3.copying._COPY_PART", 5 * MIB)
    return assume


@pytest.fixture
def locked(bucket, tmp_path):
    name = f"{bucket.bucket}-locked"
    bucket.client.create_bucket(Bucket=name, ObjectLockEnabledForBucket=True)
    return S3Place(tmp_path, bucket.endpoint, name, "archive/")


def keys_of(place, path):
    names = (name for name in place.paths(f"{path}/") if "/logs/" not in name)
    return {n.removeprefix(path): {"Bucket": place.bucket, "Key": place.prefix + n} for n in names}


def test_the_write_policy_allows_every_call_in_the_code(bucket):
    code = "".join(file.read_text() for file in (PROJECT / "ocflstore/backends/s3").glob("*.py"))
    calls = set(re.findall(r"\w+", code)) & bucket.client.meta.method_to_api_mapping.keys()
    assert calls == NEEDED_ON_AWS.keys()
    assert set().union(*NEEDED_ON_AWS.values()) == allowed_by(WRITE)


def test_every_command_under_the_manual_s_policy(locked, under, folder, tmp_path, capfd):
    ran = set()

    def run(*arguments, root=locked.location, expect=0):
        code = app._run(Session(), ["--json", "-r", *map(str, (root, *arguments))])
        output = "".join(capfd.readouterr())
        assert code == expect and ("denied" in output) == bool(expect), (arguments, output)
        ran.add(arguments[0])

    needed, replica = under(locked, WRITE), tmp_path / "replica"
    run("init")
    run("info", "--probe")
    run("put", folder({**FILES, "upload": noise(9 * MIB, 1)}), ID, "--draft")
    run("commit", ID)
    run("mv", ID, "a", "b")
    run("rm", ID, "b")
    run("revert", ID, "v2")
    run("rm", ID, "a", "--draft")
    run("discard", ID)
    run("rollback", ID, "v2", "--yes")
    run("erase", ID, "upload", "--reason", "asked", "--yes")
    path, tags = locked.open().path(ID), {"TagSet": [{"Key": "kept", "Value": "yes"}]}
    for key in keys_of(locked, path).values():
        locked.client.put_object_tagging(**key, Tagging=tags)
    run("rename", ID, "new", "--yes")
    (big,) = (key for key in keys_of(locked, "ne/w").values() if key["Key"].endswith("/big"))
    assert locked.client.head_object(**big)["ETag"].endswith('-1"')  # it was copied in parts
    assert locked.client.get_object_tagging(**big)["TagSet"] == tags["TagSet"]
    run("ingest", folder({"delivery/a": b"4"}))
    run("sync", replica, "--init")
    locked.client.delete_object(**big)
    run("repair", "--from", replica)
    run("migrate", "--layout", "0004")
    run("upgrade")
    run("thaw", "new")
    run("night")
    run("hold", "new", "--reason", "A lawsuit")
    run("hold", "--release", "new", "--reason", "Settled")
    run("purge", "delivery", "--yes")
    run("sync", f"{locked.location}-second", "--init", expect=5)  # the policy is enforced
    locked.client.create_multipart_upload(Bucket=locked.bucket, Key=f"archive/{path}/v9/content/a")
    run("recover")
    assert needed <= allowed_by(WRITE)

    needed = under(locked, READ)
    run("get", "new", tmp_path / "out")
    run("cat", "new", "a")
    run("diff", "new", "v1", "v2")
    run("find", "a")
    run("check", f"{locked.location}/{locked.open().path('new')}/v2")
    for command in ("ls", "log", "path", "validate"):
        run(command, "new")
    for command in ("ls", "info", "layouts", "validate", "status", "events", "formats"):
        run(command)
    run("report", tmp_path / "report.html")
    with serving(locked.location) as server:
        assert ask(server.url, "")[0] == 200
    assert needed <= allowed_by(READ)
    run("audit")
    run("sync", tmp_path / "third", "--init")
    # These two try to add to the journal, and go on when that is denied.
    assert needed - allowed_by(READ) == {"PutObject"}
    run("purge", "new", "--yes", expect=5)
    assert ran | {"serve"} == set(app.application.list_commands(None))


def move(store, command):
    """Returns the identifier that the object then has."""
    if command == "rename":
        return store.rename(ID, "new").id
    for failure in migrate(store, "0004").failures:
        assert failure.error == "access_denied"
        raise AccessDeniedError(failure.message)
    return ID


def lock_of(place, key):
    return {k: v for k, v in place.client.head_object(**key).items() if k.startswith("ObjectLock")}


@pytest.mark.parametrize("command", ["rename", "migrate"])
def test_a_move_keeps_the_locks_or_leaves_the_root_as_it_was(locked, under, folder, command):
    store = locked.create()
    store.put(folder(FILES), ID)
    until = datetime.now(UTC).replace(microsecond=0) + timedelta(days=2)
    old = keys_of(locked, path := store.path(ID))
    for name, key in old.items():
        mode = "COMPLIANCE" if "content" in name else "GOVERNANCE"
        locked.client.put_object_retention(
            **key, Retention={"Mode": mode, "RetainUntilDate": until}
        )
        if name != "/v1/content/a":
            locked.client.put_object_legal_hold(**key, LegalHold={"Status": "ON"})
    locks, before = {name: lock_of(locked, key) for name, key in old.items()}, locked.paths()
    assert len(locks["/v1/content/big"]) == 3
    for lacking in ("GetObjectLegalHold", "GetObjectTagging", "PutObjectRetention"):
        under(locked, WRITE, LOCK, without=lacking)
        with pytest.raises(AccessDeniedError, match=lacking) as caught:
            move(locked.open(), command)
        assert "recover" not in str(caught.value) and not locked.uploads()
        assert locked.paths() == before and all(each.valid for each in locked.open().validate())
    needed, store = under(locked, WRITE, LOCK), locked.open()
    moved = move(store, command)
    new = keys_of(locked, store.path(moved))
    assert {name: lock_of(locked, key) for name, key in new.items()} == locks
    assert contents(store, moved) == FILES and not locked.paths(path)
    assert needed <= allowed_by(WRITE, LOCK)
    locked.assert_sound()


def test_a_bucket_without_versions_needs_no_right_to_see_locks(bucket, under, tmp_path):
    place = S3Place(tmp_path, bucket.endpoint, bucket.bucket, "archive/")
    place.create().put(b"1", ID, name="a")
    under(place, WRITE, without="GetObjectRetention")
    assert move(place.open(), "rename") == "new"


@pytest.mark.long
def test_death_at_every_step_of_giving_a_renaming_up(bucket, folder, expired, stride):
    """Whoever comes next may be allowed to copy, and must then not finish half a copy."""
    source = folder({"a": b"1", "z": b"2"})
    for step in range(1, 100, min(stride, 2)):
        place, writes = bucket.elsewhere(), []
        store = place.create()
        store.put(source, ID)

        def meddle(number, operation, request, writes=writes, step=step):
            if writes and not operation.startswith(("Get", "Head", "List")):
                writes.append(operation)
            if len(writes) > step:
                raise Dead
            if operation == "CopyObject" and request.url.endswith("/z"):
                writes.append(operation)
                return reply(request, 403, "AccessDenied")

        with pytest.raises((Dead, AccessDeniedError)) as caught:
            place.open(s3=Wire(place, meddle).options, jobs=1).rename(ID, "new")
        store.recover()
        (name,) = store
        assert contents(store, name) == {"a": b"1", "z": b"2"} and (name == ID or step <= 2)
        assert all(each.valid for each in store.validate())
        if caught.type is AccessDeniedError:
            break
    assert step > 6
