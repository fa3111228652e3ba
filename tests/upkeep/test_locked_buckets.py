"""Buckets that deny deletes, keep old versions, or lock them."""

import io

import pytest

from ocflstore import AccessDeniedError, InvalidPackageError, StorageError, sync
from support.files import ID, cli, cli_json, contents
from support.places import S3Place
from support.wire import Dead, Wire, reply

FILES = {"a": b"1", "b": b"2", "z": b"3"}


def denying(place, failing=()):
    """Deletes are allowed in the work folder only. Uploads of the `failing` names are refused."""

    def meddle(number, operation, request):
        is_work = "ocflstore-work" in f"{request.url}{request.body}"
        is_failing = operation == "PutObject" and request.url.endswith(tuple(failing))
        if is_failing or (operation.startswith("Delete") and not is_work):
            return reply(request, 403, "AccessDenied")

    return place.open(s3=Wire(place, meddle).options, jobs=1)


@pytest.mark.parametrize("is_new", [True, False])
@pytest.mark.parametrize("again", [FILES, {"a": b"1", "other": b"4"}, {"first": b"0"}])
def test_a_rerun_leaves_a_valid_object(moto, folder, is_new, again):
    store = moto.create()
    if not is_new:
        store.put(b"0", ID, name="first")
    with pytest.raises(AccessDeniedError):
        denying(moto, ["content/z"]).put(folder(FILES), ID)
    result = denying(moto).put(folder(again), ID)
    assert contents(store) == again and result.version == store.object(ID).head
    assert ("undeletable" in [finding.code for finding in result.findings]) == (again != FILES)
    assert again != FILES or result.bytes_written == 1
    moto.assert_sound()


def test_a_refused_package_does_not_spoil_the_next_deposit(moto, folder):
    store = moto.create()
    bag = {
        "bagit.txt": b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n",
        "manifest-md5.txt": b"c4ca4238a0b923820dcc509a6f75849b data/a\n",
    }
    with pytest.raises(InvalidPackageError):
        denying(moto).put(folder({**bag, "data/a": b"2"}), ID)
    denying(moto).put(folder({**bag, "data/a": b"1"}), ID)
    assert contents(store) == {**bag, "data/a": b"1"}
    moto.assert_sound()


def test_healing_from_a_stream_leaves_a_valid_object(moto):
    store = moto.create()
    store.put(b"1", ID, name="a")
    moto.delete(f"{store.path(ID)}/v1/content/a")
    assert denying(moto).put(io.BytesIO(b"1"), ID, name="a").healed == 1
    assert contents(store) == {"a": b"1"}
    moto.assert_sound()


def test_a_sync_is_rerun(moto, local, folder):
    moto.create()
    source = local.create(jobs=1)
    source.put(folder(FILES), ID)
    assert not sync(source, denying(moto, ["content/z"])).ok
    assert sync(source, denying(moto)).ok and contents(moto.open()) == FILES
    moto.assert_sound()


@pytest.mark.slow
@pytest.mark.long
def test_death_at_every_step_of_keeping_leftovers(seaweed, folder, expired, stride):
    other = folder({"a": b"1", "other": b"4"})
    for step in range(11, 100, stride):  # the probe and the claim come first
        place = seaweed.elsewhere()
        store = place.create()
        with pytest.raises(AccessDeniedError):
            denying(place, ["content/z"]).put(folder(FILES), ID)
        wire = Wire(place)
        writer = place.open(s3=wire.options, jobs=1)
        wire.die_before_write(step)
        wire.meddle = lambda n, name, r, die=wire.meddle: (
            die()
            or (
                reply(r, 403)
                if name.startswith("Delete") and "/content/" in f"{r.url}{r.body}"
                else None
            )
        )
        try:
            writer.put(other, ID)
            break
        except Dead:
            denying(place).put(other, ID)
        assert contents(store) == {"a": b"1", "other": b"4"}
        assert next(store.validate([ID])).valid and not place.paths("extensions/")
    assert step > 20


def test_an_upgrade_that_could_not_be_published_is_refused(moto, folder):
    moto.create().put(folder(FILES), ID, digest="sha256")
    before = moto.files()
    with pytest.raises(AccessDeniedError):
        denying(moto).upgrade([ID], digest="sha512")
    assert moto.files() == before


def test_a_denied_purge_says_that_everything_remains(moto, folder):
    store = moto.create()
    store.put(folder(FILES), ID)
    before = moto.files()
    with pytest.raises(StorageError, match="all files remain"):
        denying(moto).purge(ID)
    assert moto.files() == before


@pytest.mark.parametrize("is_locked", [False, True])
def test_a_purge_says_what_a_versioned_bucket_keeps(moto, folder, tmp_path, is_locked):
    place = S3Place(tmp_path, moto.endpoint, f"{moto.bucket}-kept")
    name = {"Bucket": place.bucket}
    place.client.create_bucket(**name, ObjectLockEnabledForBucket=is_locked)
    place.client.put_bucket_versioning(**name, VersioningConfiguration={"Status": "Enabled"})
    if is_locked:
        rule = {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 1}}
        lock = {"ObjectLockEnabled": "Enabled", "Rule": rule}
        place.client.put_object_lock_configuration(**name, ObjectLockConfiguration=lock)
    store = place.create()
    for object_id in (ID, "other"):
        store.put(folder(FILES), object_id)
    place.assert_sound()
    (line,) = cli_json("-r", place.location, "purge", ID, "--yes")
    # The purge's own plan is one of them.
    assert (line["remaining"], line["findings"][0]["code"]) == (9, "versions-remain")
    assert "9 old versions" in cli("-r", place.location, "-q", "purge", "other", "--yes").errors


def test_a_purge_says_if_it_cannot_look_for_old_versions(moto):
    moto.create().put(b"1", ID, name="a")
    wire = Wire(moto, lambda _, name, r: reply(r, 403) if name == "ListObjectVersions" else None)
    result = moto.open(s3=wire.options).purge(ID)
    assert (result.remaining, result.findings[0].code) == (None, "remains-unknown")
