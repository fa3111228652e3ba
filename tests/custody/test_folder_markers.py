"""Keys that end in a slash: in an object that is removed or moved, and in a source."""

import pytest

from ocflstore import SourceNotFoundError, migrate
from support.files import ID, cli, contents


def markers(place):
    reply = place.client.list_objects_v2(Bucket=place.bucket, Prefix=place.prefix)
    keys = (item["Key"].removeprefix(place.prefix) for item in reply["Contents"])
    return {key for key in keys if key.endswith("/")}


@pytest.fixture
def marked(bucket, folder):
    """As a tool leaves a root that marks every folder."""
    if bucket.server == "rclone":
        pytest.skip("this server takes no key that ends in a slash")
    store = bucket.create()
    store.put(folder({"a": b"1", "secret/b": b"2"}), ID)
    store.put(b"3", "ark:12345/7", name="c")
    steps = f"{store.path(ID)}/v1/content/secret".split("/")
    for depth in range(1, len(steps) + 1):
        bucket.write("/".join(steps[:depth]) + "/", b"")
    return store


@pytest.mark.every_server
@pytest.mark.parametrize("bucket", ["minio", "like-minio"], indirect=True)
@pytest.mark.parametrize("command", ["purge", "rename", "erase", "migrate"])
def test_markers_go_with_their_folders(bucket, marked, command):
    shared = {"ar/", "ar/k+/", "ar/k+/12/", "ar/k+/12/34/", "ar/k+/12/34/5=/"}
    before, path = markers(bucket), marked.path(ID)
    assert shared < before
    if command == "purge":
        bucket.write(f"{path}/logs/", b"data")
        result = marked.purge(ID)
        assert (result.remaining, result.findings, markers(bucket)) == (0, (), shared)
    elif command == "rename":
        marked.rename(ID, "new")
        assert markers(bucket) == shared
    elif command == "erase":
        marked.erase(ID, ["secret/b"], reason="asked")
        assert markers(bucket) == before - {f"{path}/v1/content/secret/"}
    else:
        bucket.write(f"{path}/logs/", b"data")  # it is not copied, so it must not be deleted
        assert migrate(marked, "0004").ok and bucket.read(f"{path}/logs/") == b"data"
        assert not any("content" in key for key in markers(bucket))
    bucket.assert_sound()


def test_a_marker_that_is_a_real_folder_takes_no_file_along(bucket, marked):
    marked.erase(ID, ["secret/b"], reason="asked")
    assert contents(marked) == {"a": b"1"}
    marked.purge(ID)
    assert contents(marked, "ark:12345/7") == {"c": b"3"}
    bucket.assert_sound()


def test_data_under_a_marker_in_a_source_is_named(moto, local):
    store = local.create()
    moto.write("empty/", b"")
    with pytest.raises(SourceNotFoundError):
        store.put(moto.location, ID)
    moto.write("a", b"1")
    assert store.put(moto.location, ID).findings == ()
    moto.write("", b"top")
    moto.write("scans/", b"data")
    errors = cli("-r", local.location, "-q", "put", moto.location, "other").errors
    assert f"{moto.location}/scans/ holds 4 bytes" in errors
    assert f"{moto.location}/ holds 3 bytes" in errors and "empty" not in errors
    assert contents(store, "other") == {"a": b"1"}
    assert [f.path for f in store.put(moto.location, "third", exclude=["scans"]).findings] == [None]
