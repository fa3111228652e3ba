"""Objects whose files are in an archive tier."""

import re

import pytest

from ocflstore import (
    ArchivedError,
    CorruptObjectError,
    ObjectNotFoundError,
    S3Options,
    StorageError,
    UsageError,
    audit,
    migrate,
    repair,
    sync,
)
from support.files import ID, MIB, cli, cli_json, contents, noise
from support.wire import Wire, reply, send

FILES = {"a": b"one", "b": b"two"}


@pytest.fixture
def cold(moto, folder):
    """A root with one archived object, and one that is not."""
    store = moto.create()
    moto.open(s3=S3Options(storage_class="GLACIER")).put(folder(FILES), ID)
    store.put(b"warm", "warm", name="a")
    return store


def items(job, *arguments, **options):
    found = []
    job(*arguments, on_item=found.append, **options)
    return {item.id: item for item in found}


def archive(place, path, data=None, **settings):
    data = place.read(path) if data is None else data
    place.write(path, data, StorageClass="DEEP_ARCHIVE", **settings)


def test_validate_and_audit_say_what_was_not_read(moto, cold, tmp_path):
    lines = cli_json("-r", moto.location, "validate")
    assert {line["id"]: (line["valid"], line["fixity"]) for line in lines} == {
        ID: (True, False),
        "warm": (True, True),
        None: (True, False),
    }
    assert "archived content was not read" in cli("-r", moto.location, "validate", ID).text
    page, metrics = tmp_path / "page.html", tmp_path / "metrics.prom"
    summary = audit(cold, report=page, metrics=metrics)
    assert summary.ok and summary.counts == {"cold": 1, "valid": 1} and summary.bytes == 4
    assert "Archived content has not been read lately, for 1 object" in page.read_text()
    assert f'objects_cold{{root="{moto.location}"}} 1' in metrics.read_text()
    cold.thaw(ID)
    assert audit(cold).counts == {"valid": 2}


@pytest.mark.parametrize("damage", ["lost", "emptied", "resized", "swapped"])
def test_damage_to_archived_content_shows(moto, cold, damage):
    assert audit(cold).ok
    path = f"{cold.path(ID)}/v1/content/a"
    if damage == "lost":
        moto.delete(path)
    elif damage == "swapped":
        head = moto.client.head_object(Bucket=moto.bucket, Key=f"{moto.prefix}{path[:-1]}b")
        archive(moto, path, b"two", Metadata=head["Metadata"])
    else:
        archive(moto, path, b"" if damage == "emptied" else b"on")
    for _ in range(2):
        found = items(audit, cold)
        assert (found[ID].status, found["warm"].status) == ("invalid", "valid")
    assert next(cold.validate([ID])).valid == (damage == "resized")


def test_the_server_s_own_checksums_are_compared(moto, folder):
    store = moto.create()
    store.put(folder(FILES), ID, fixity=["md5"])
    path = f"{store.path(ID)}/v1/content/a"
    archive(moto, path)
    assert "digest for 1 of them" in next(store.validate([ID])).findings[-1].message
    archive(moto, path, b"eno")
    assert "E093" in [finding.code for finding in next(store.validate([ID])).findings]


def test_archiving_does_not_hide_known_damage(moto, folder):
    store = moto.create()
    store.put(folder(FILES), ID)
    moto.write(path := f"{store.path(ID)}/v1/content/a", b"eno")
    assert not audit(store).ok
    archive(moto, path)
    assert not audit(store).ok


def test_archived_inventories(moto, cold):
    cold.put(b"new", ID, name="c", merge=True)
    for name in ("v1/inventory.json", "v1/inventory.json.sha512"):
        archive(moto, f"{cold.path(ID)}/{name}")
    assert audit(cold).counts == {"cold": 1, "valid": 1}
    archive(moto, f"{cold.path(ID)}/inventory.json")
    found = items(audit, cold)
    assert "'thaw'" in found[ID].message and found["warm"].status == "valid"
    cold.thaw(ID)
    assert audit(cold).counts == {"valid": 2}


def test_thaw_asks_once_and_reports_progress(moto, cold, tmp_path):
    cold.put(b"new", ID, name="c")
    is_slow = True

    def meddle(number, operation, request):
        answer = send(request)
        if is_slow and "x-amz-restore" in answer.headers:
            answer.headers["x-amz-restore"] = 'ongoing-request="true"'
        return answer

    wire = Wire(moto, meddle)
    store = moto.open(s3=wire.options)
    assert vars(store.thaw(ID, version="v2")) == {"id": ID, "ready": 1, "pending": 0}
    assert wire.count("RestoreObject") == 0
    for _ in range(2):
        assert vars(store.thaw(ID, tier="bulk")) == {"id": ID, "ready": 1, "pending": 2}
    assert wire.count("RestoreObject") == 2
    assert cli_json("-r", moto.location, "thaw", ID) == [{"id": ID, "ready": 3, "pending": 0}]
    assert contents(cold, ID, "v1") == FILES


def test_thaw_extends_and_never_shortens(moto, cold):
    asked = []

    def meddle(number, operation, request):
        if operation == "RestoreObject":
            asked.append(int(re.search(rb"<Days>(\d+)", request.body)[1]))

    store = moto.open(s3=Wire(moto, meddle).options)
    for days in (2, 2, 3, 1, 3, 30):
        assert store.thaw(ID, days=days).ready == 2
    assert asked == [2, 2, 3, 3, 30, 30]


def test_no_expedited_capacity_is_said_at_once(moto, cold):
    def meddle(number, operation, request):
        if operation == "RestoreObject":
            assert wire.count(operation) <= len(FILES)
            return reply(request, 503, "GlacierExpeditedRetrievalNotAvailable")

    wire = Wire(moto, meddle)
    with pytest.raises(StorageError, match=r"no capacity.*Standard"):
        moto.open(s3=wire.options).thaw(ID, tier="Expedited")


def test_thaw_on_a_disk_and_with_mistakes(local, folder):
    store = local.create()
    store.put(folder(FILES), ID)
    assert "2 files ready, 0 pending" in cli("-r", local.location, "thaw", "no", ID, expect=3).text
    for error, options in ((UsageError, {"days": 0}), (UsageError, {"tier": "fast"})):
        with pytest.raises(error):
            store.thaw(ID, **options)
    with pytest.raises(ObjectNotFoundError):
        store.thaw("no")
    local.delete(f"{store.path(ID)}/v1/content/a")
    with pytest.raises(CorruptObjectError, match="lost"):
        store.thaw(ID)


def test_get_sync_and_repair_name_thaw(moto, cold, local, folder, tmp_path):
    with pytest.raises(ArchivedError, match="'thaw'"):
        cold.get(ID, tmp_path / "out")
    replica = local.create()
    found = items(sync, cold, replica)
    assert "'thaw'" in found[ID].message and found["warm"].status == "copied"
    assert "archived content was not read" in items(repair, cold, replica)[ID].message
    cold.thaw(ID)
    assert sync(cold, replica).ok
    archive(moto, f"{cold.path(ID)}/v1/content/a", FILES["a"])
    local.delete(f"{replica.path(ID)}/v1/content/a")
    assert "'thaw'" in items(repair, replica, cold)[ID].message


def test_migrate_needs_a_thaw_and_keeps_the_class(moto, cold):
    before = moto.paths()
    for dry_run in (True, False):
        assert "'thaw'" in items(migrate, cold, "0003", dry_run=dry_run)[ID].message
    assert moto.paths() == before
    cold.thaw(ID)
    assert items(migrate, cold, "0003", dry_run=True)[ID].findings[0].code == "archived"
    assert migrate(cold, "0003").ok and not cold.info().migrating
    assert audit(cold).counts == {"cold": 1, "valid": 1}
    cold.thaw(ID)
    assert contents(cold) == FILES
    moto.assert_sound()


def test_migrate_keeps_encryption_class_and_tags(moto, folder, monkeypatch):
    monkeypatch.setattr("ocflstore.backends.s3.copying._COPY_PART", 8 * MIB)
    store = moto.create(s3=S3Options(kms_key="the-key", storage_class="STANDARD_IA"))
    store.put(folder({"a": b"1", "big": noise(9 * MIB)}), ID)
    tags = {"TagSet": [{"Key": "kept for", "Value": "a+b"}]}

    def keys():
        return [{"Bucket": moto.bucket, "Key": moto.prefix + p} for p in moto.paths(store.path(ID))]

    for key in keys():
        moto.client.put_object_tagging(**key, Tagging=tags)
    assert migrate(moto.open(), "0003").ok and len(keys()) == 7
    for key in keys():
        head = moto.client.head_object(**key)
        assert head["SSEKMSKeyId"] == "the-key"
        assert (head.get("StorageClass") == "STANDARD_IA") == ("/content/" in key["Key"])
        assert moto.client.get_object_tagging(**key)["TagSet"] == tags["TagSet"]
