"""S3's own ways: errors, limits, options and the number of requests."""

import io
import random
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from ocflstore import (
    AccessDeniedError,
    ArchivedError,
    Backend,
    ConflictError,
    LayoutError,
    S3Options,
    StorageError,
    Store,
    sync,
)
from ocflstore.backends.locate import open_backend
from ocflstore.backends.s3 import upload
from support.files import ID, MIB, cli_json, contents, noise, read_folder
from support.wire import Wire, reply, send

PATH = "ar/k+/12/34/5=/6/obj"


@pytest.fixture(autouse=True)
def no_back_off(monkeypatch):
    monkeypatch.setattr("ocflstore.backends.patience.random.uniform", lambda low, high: 0)


@pytest.mark.parametrize("layout", ["pairtree", "0004"])
def test_requests_are_counted(moto, folder, layout):
    moto.create(layout=layout)
    wire = Wire(moto)
    long_id = "urn:uuid:733dc055-34be-4260-85c7-5549a7083031"
    for round in range(2):
        wire.log.clear()
        source = folder({f"f{n}": b"%d %d" % (n, round) for n in range(30)})
        store = moto.open(s3=wire.options)
        store.put(source, long_id)
        assert len(wire.log) <= 30 + 32
    for read in (lambda o: o.read("f1"), lambda o: o.open("f1").read()):
        wire.log.clear()
        assert read(store.object(long_id)) == b"1 1"
        assert len(wire.log) <= 4 and wire.count("ListObjectsV2") == 1
        assert wire.count("ListObjectsV2", "0005-mutable-head") == 1


@pytest.mark.parametrize("layout", ["pairtree", "0003", "0004"])
def test_a_small_put_waits_for_eleven_requests_in_turn(moto, layout, monkeypatch):
    """Of the requests that are sent together, only the longest chain counts."""
    moto.create(layout=layout).put(b"0", "earlier", name="a")
    wire = Wire(moto)

    def together(_, *calls):
        start, results, longest = len(wire.log), [], []
        for call in calls:
            results.append(call())
            longest = max(longest, wire.log[start:], key=len)
            del wire.log[start:]
        wire.log += longest
        return results

    monkeypatch.setattr(Backend, "together", together)
    assert moto.open(s3=wire.options).put(b"1", ID, name="a").version == "v1"
    assert 5 <= len(wire.log) <= 11


def test_a_seek_fetches_only_a_range(moto):
    moto.create().put(noise(6 * MIB), ID, name="big")
    ranges = []
    wire = Wire(moto)
    with moto.open(s3=wire.options).object(ID).open("big") as file:
        wire.meddle = lambda number, operation, request: ranges.append(request.headers["Range"])
        file.seek(5 * MIB)
        assert file.read(10) == noise(6 * MIB)[5 * MIB :][:10]
    assert ranges == [b"bytes=%d-%d" % (5 * MIB, 5 * MIB + 65535)]


def test_more_than_a_thousand_keys(seaweed, folder):
    store = seaweed.create()
    before = seaweed.files()
    store.put(folder({f"f{n}": b"%d" % n for n in range(1010)}), ID)
    assert next(store.validate([ID], fixity=False)).valid
    store.purge(ID)
    assert seaweed.files() == before


def test_a_key_that_cannot_be_deleted_is_noticed(moto):
    moto.create().put(b"x", ID, name="a")
    refusal = b"<DeleteResult><Error><Key>k</Key><Code>AccessDenied</Code></Error></DeleteResult>"
    wire = Wire(
        moto, lambda _, name, r: reply(r, 200, body=refusal) if name == "DeleteObjects" else None
    )
    with pytest.raises(AccessDeniedError, match="cannot delete"):
        moto.open(s3=wire.options).purge(ID)


@pytest.mark.parametrize("prefix", ["", "/", "/a/b", "/a/b/"])
def test_any_spelling_of_the_prefix(moto, prefix):
    moto.prefix = "a/b/" if "a" in prefix else ""
    store = Store.create(f"s3://{moto.bucket}{prefix}", layout="0002")
    for data in (b"1", b"2"):
        store.put(data, "obj", name="a")
        store.put(data + b"!", "obj2", name="a")
    store.purge("obj")
    assert list(store) == ["obj2"] and contents(store, "obj2") == {"a": b"2!"}
    moto.assert_sound()


def test_plain_copies_open_and_folder_markers_do_not_matter(moto, local, folder):
    local.create().put(folder({"a": b"1", "s/b": b"2"}), ID)
    moto.upload(local.location)
    for marker in ("", "ar/", "zz/", "ne/w/obj/", f"{PATH}/", f"{PATH}/v1/content/", f"{PATH}/v2/"):
        moto.write(marker, b"")
    store = moto.open()
    assert list(store) == [ID] and all(result.valid for result in store.validate())
    store.put(b"3", ID, name="c", merge=True)
    store.put(b"4", "new", name="d")
    assert contents(Store.open(moto.on_disk())) == {"a": b"1", "s/b": b"2", "c": b"3"}


def test_s3_as_source_and_destination(moto, local, folder):
    files = {"a": b"1", "s/big": noise(17 * MIB), "empty": b""}
    store = local.create()
    store.put(folder(files), ID)
    store.get(ID, moto.location)
    assert moto.files() == files
    with pytest.raises(ConflictError):
        store.get(ID, moto.location)
    store.get(ID, moto.location, overwrite=True)
    assert not store.put(moto.location, ID).changed
    store.put(moto.location + "/s/big", "one")
    assert contents(store, "one") == {"big": files["s/big"]}
    store.get(ID, moto.location + "/out.tar", format="tar")
    assert not store.put(moto.location + "/out.tar", ID, unpack=True).changed


def test_storage_class_and_encryption(moto, tmp_path):
    store = moto.create(s3=S3Options(storage_class="glacier", encryption="AES256"))
    store.put(b"1", ID, name="a")
    store.put(noise(9 * MIB), ID, name="big", merge=True)
    for key in moto.paths():
        head = moto.client.head_object(Bucket=moto.bucket, Key=moto.prefix + key)
        assert head["ServerSideEncryption"] == "AES256"
        assert (head.get("StorageClass") == "GLACIER") == ("/content/" in key)
    assert next(store.validate([ID], fixity=False)).valid
    with pytest.raises(ArchivedError, match="restore it with 'thaw'"):
        store.get(ID, tmp_path / "out")


def test_each_failure_has_its_own_message(moto):
    moto.create()

    def failure(location, expect=5, **env):
        (line,) = cli_json(
            "-r", location, "ls", ID, expect=expect, env={"AWS_MAX_ATTEMPTS": "2", **env}
        )
        return line["error"]

    assert failure(moto.location, 3) == "object_not_found"
    assert failure("s3://no-such-bucket/x", 3) == "bucket_not_found"
    assert failure(moto.location, AWS_ENDPOINT_URL="http://127.0.0.1:1") == "unreachable"
    assert failure(moto.location, AWS_PROFILE="absent") == "credentials"
    assert failure(moto.location, AWS_ACCESS_KEY_ID="", AWS_SECRET_ACCESS_KEY="") == "credentials"
    wire = Wire(moto)
    store = moto.open(s3=wire.options)
    wire.meddle = lambda number, operation, request: reply(request, 403, "AccessDenied")
    for action in (lambda: ID in store, lambda: list(store.validate()), store.recover):
        with pytest.raises(AccessDeniedError):
            action()


def cut_off(request):
    whole = send(request)
    return reply(request, whole.status_code, body=whole.raw.read()[:-1], headers=whole.headers)


@pytest.mark.parametrize("seed", range(3))
def test_passing_faults_are_survived(seaweed, folder, tmp_path, seed):
    chance = random.Random(seed)

    def meddle(number, operation, request):
        if chance.random() > 0.2:
            return None
        if operation == "GetObject" and "/content/" in request.url:
            return cut_off(request)
        faults = [(500, "InternalError"), (503, "SlowDown"), (409, "ConditionalRequestConflict")]
        return reply(request, *chance.choice(faults))

    files = {"big": noise(17 * MIB), **{f"f{n}": noise(100, n) for n in range(15)}}
    store = seaweed.create(s3=Wire(seaweed, meddle).options)
    store.put(folder(files), ID)
    store.get(ID, tmp_path / "out")
    assert read_folder(tmp_path / "out") == files
    seaweed.assert_sound()


@pytest.mark.every_server
@pytest.mark.parametrize("bucket", ["seaweed", "minio", "rclone"], indirect=True)
@pytest.mark.parametrize("size", [100, 9 * MIB])
def test_bytes_damaged_on_the_way_are_never_stored(bucket, size):
    """rclone and SeaweedFS 4.18 take a wrong CRC32 without a word."""

    def flip(number, operation, request):
        if "/content/" in request.url and operation in ("PutObject", "UploadPart"):
            request.body = b"!" + request.body.read()[1:]

    bucket.create()
    store, before = bucket.open(s3=Wire(bucket, flip).options), bucket.files()
    with pytest.raises(StorageError, match=r"BadDigest|Mismatch"):
        store.put(noise(size), ID, name="a")
    assert bucket.files() == before and bucket.uploads() == []


def test_a_download_that_is_always_cut_off_is_not_corruption(moto):
    moto.create().put(b"data", ID, name="a")
    wire = Wire(moto, lambda _, name, r: cut_off(r) if "/content/" in r.url else None)
    with pytest.raises(StorageError):
        list(moto.open(s3=wire.options).validate([ID]))


def test_recover_aborts_only_abandoned_uploads_of_content(seaweed):
    store = seaweed.create()
    others = ["extensions/staging/o/v1/content/big", "someone-elses.iso"]
    for path in (f"{PATH}/v1/content/big", *others):
        seaweed.client.create_multipart_upload(Bucket=seaweed.bucket, Key=seaweed.prefix + path)
    store.recover()
    assert sorted(item["Key"].removeprefix(seaweed.prefix) for item in seaweed.uploads()) == others


@pytest.mark.parametrize("total", [None, 9 * MIB, 80 << 30, 5 << 40])
def test_parts_fit_the_limits_of_s3(total):
    sizes = [upload.part_size(number, total) for number in range(1, 10_001)]
    assert 5 * MIB <= min(sizes) <= max(sizes) <= 5 << 30
    assert sum(sizes) >= (total or 5 << 40)


def test_parts_too_large_for_memory_wait_on_disk(seaweed, monkeypatch):
    monkeypatch.setattr(upload, "part_size", lambda number, total: 17 * MIB)
    store = seaweed.create()
    data = noise(20 * MIB)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: store.put(io.BytesIO(data), name, name="a"), ["x", "y"]))
    assert contents(store, "x") == contents(store, "y") == {"a": data}


@pytest.mark.parametrize("inner", ["doc/v1/part", "doc/v1/content/part"])
def test_an_object_below_a_folder_named_v1_is_no_unfinished_write(seaweed, inner):
    store = seaweed.create(layout="0011")
    store.put(b"1", inner, name="a")
    before = seaweed.files()
    with pytest.raises(LayoutError):
        store.put(b"2", "doc", name="a")
    assert seaweed.files() == before


@pytest.mark.parametrize("stream", [False, True])
def test_a_failed_put_spares_a_key_that_was_in_its_way(seaweed, folder, stream):
    seaweed.create()
    taken = f"{PATH}/v1/content/a"

    def meddle(number, operation, request):
        if operation == "PutObject" and request.url.endswith("content/a"):
            seaweed.write(taken, b"another tool's")
        elif operation == "PutObject" and "/content/" in request.url:
            return reply(request, 403)

    store = seaweed.open(s3=Wire(seaweed, meddle).options)
    with pytest.raises((AccessDeniedError, ConflictError)):
        store.put(io.BytesIO(b"1") if stream else folder({"a": b"1"}) / "a", ID, name="a")
    assert seaweed.read(taken) == b"another tool's"


def spoil_the_first_upload():
    spoiled = []

    def meddle(number, operation, request):
        if operation == "CompleteMultipartUpload":
            spoiled.append(request.url)
            if request.url == spoiled[0]:
                return reply(request, 409, "ConditionalRequestConflict")

    return meddle


def test_a_conflict_on_completion_begins_the_upload_again(seaweed, folder, monkeypatch):
    files = {"big": noise(9 * MIB)}
    wire = Wire(seaweed, spoil_the_first_upload())
    store = seaweed.create(s3=wire.options)
    store.put(folder(files), ID)
    assert contents(store) == files and wire.count("CompleteMultipartUpload") == 2
    wire.meddle = spoil_the_first_upload()
    with pytest.raises(ConflictError, match="try again"):  # a stream cannot be read twice
        store.put(io.BytesIO(noise(9 * MIB, 1)), ID, name="other")
    seaweed.assert_sound()
    monkeypatch.setattr("ocflstore.backends.s3.copying._COPY_PART", 8 * MIB)
    wire.meddle = spoil_the_first_upload()
    (source,) = seaweed.paths(f"{PATH}/v1/content/")
    open_backend(seaweed.location, wire.options).copy(source, "copy", 9 * MIB, content=True)
    assert seaweed.read("copy") == files["big"] and seaweed.uploads() == []


@pytest.mark.parametrize(
    ("operation", "body"),
    [
        ("DeleteObjects", "<DeleteResult><Error><Key>k</Key>%s</Error></DeleteResult>"),
        ("CompleteMultipartUpload", "<Error>%s<Message>injected</Message></Error>"),
    ],
)
def test_a_passing_error_inside_a_200_is_retried(seaweed, operation, body):
    def meddle(number, name, request):
        if name == operation and wire.count(name) == 1:
            return reply(request, 200, body=(body % "<Code>InternalError</Code>").encode())

    wire = Wire(seaweed, meddle)
    store = seaweed.create(s3=wire.options)
    before = seaweed.files()
    store.put(noise(9 * MIB), ID, name="a")
    assert contents(store) == {"a": noise(9 * MIB)}
    store.purge(ID)
    assert seaweed.files() == before and wire.count(operation) > 1


def test_an_inventory_that_is_replaced_between_two_ranges_is_read_again(moto, local, monkeypatch):
    store = moto.create()
    store.put(b"1", ID, name="a")
    monkeypatch.setattr("ocflstore.backends.s3.backend.PART", 400)

    def commit_once(number, operation, request):
        if "If-Match" in request.headers and request.url.endswith("obj/inventory.json"):
            wire.meddle = lambda *_: None
            store.put(b"2", ID, name="a")

    wire = Wire(moto, commit_once)
    assert sync(moto.open(s3=wire.options), replica := local.create(), ids=[ID]).ok
    assert replica.object(ID).head == "v2"


def test_unfinished_uploads_are_paged(moto):
    def page(number, operation, request):
        first = "key-marker=a&upload-id-marker=1" not in request.url
        body = (
            f"<ListMultipartUploadsResult><IsTruncated>{str(first).lower()}</IsTruncated>"
            "<NextKeyMarker>a</NextKeyMarker><NextUploadIdMarker>1</NextUploadIdMarker>"
            f"<Upload><Key>a</Key><UploadId>{number}</UploadId></Upload>"
            "</ListMultipartUploadsResult>"
        )
        return reply(request, 200, body=body.encode())

    backend = open_backend(f"s3://{moto.bucket}", Wire(moto, page).options)
    assert list(islice(backend.unfinished_uploads(""), 3)) == [("a", "1"), ("a", "2")]
