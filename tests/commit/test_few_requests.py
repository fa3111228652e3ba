"""What jobs and drafts cost on S3, and that the requests which they spare were not needed."""

import itertools
import threading
import uuid
from hashlib import sha512

import pytest

from ocflstore import audit, ingest, migrate, sync
from ocflstore.commit.bucket import company
from support.files import ID, contents, make_folder, noise
from support.wire import Dead, Wire, lose_reply

FILES = 2
WORK = "extensions/ocflstore-work"


@pytest.fixture
def patient(monkeypatch):
    """Writers wait for each other however busy this machine is."""
    monkeypatch.setattr(company, "_PATIENCE_SECONDS", 5)


def files_of(name):
    return {f"f{n}": f"{name} {n}".encode() for n in range(FILES)}


def deliver(drop, names):
    for name in map(str, names):
        make_folder(drop / name, files_of(name))
    return drop


def cost(wire, work):
    wire.log.clear()
    result = work()
    assert getattr(result, "ok", True)
    return len(wire.log)


def has_plain_costs(bucket):
    """Without conditions a look precedes each write, and a throttled request is sent again."""
    return not bucket.is_advisory and bucket.server != "like-r2"


def witnesses(wire):
    return wire.count("PutObject", ".witness-")


@pytest.mark.long
def test_the_requests_of_jobs(bucket, local, tmp_path, patient):
    """Each figure is what 16 more objects add to a job, so that its fixed part does not count."""
    wire, costs, source = Wire(bucket), [], local.create(layout="0004")
    for count in (16, 32):
        drop = deliver(tmp_path / "drop", range(count))
        assert ingest(source, drop).ok
        store, replica = (bucket.elsewhere().create(s3=wire.options, layout="0004") for _ in "ab")
        new = cost(wire, lambda: ingest(store, drop)) - witnesses(wire)  # noqa: B023
        copied = cost(wire, lambda: sync(source, replica)) - witnesses(wire)  # noqa: B023
        unchanged = cost(wire, lambda: ingest(store, drop))  # noqa: B023
        assert all(name.startswith(("Get", "List")) for name, _ in wire.log)
        audit(store, max_bytes=1)
        costs.append((new, copied, unchanged, cost(wire, lambda: audit(store))))  # noqa: B023
    new, copied, unchanged, checked = (
        (more - less) / 16 for less, more in zip(*costs, strict=True)
    )
    if has_plain_costs(bucket):
        # Alone, a writer takes 16. So few objects share less than those in the benchmarks.
        assert FILES + 10 < new <= FILES + 13 and FILES + 10 < copied <= FILES + 13
    assert unchanged == 2 and round(checked) == FILES + 6
    assert {name: contents(replica, name) for name in replica} == {
        str(n): files_of(n) for n in range(32)
    }


def test_the_requests_of_drafts(bucket, folder):
    wire, files = Wire(bucket), {f"f{n}": b"%d" % n for n in range(20)}
    store = bucket.create(s3=wire.options)
    store.put(b"first", ID, name="a")
    store.put(folder(files), ID, merge=True, draft=True)
    added = cost(wire, lambda: store.put(b"more", ID, name="b", merge=True, draft=True))
    committed = cost(wire, lambda: store.commit(ID)) - 2 * witnesses(wire)
    assert not has_plain_costs(bucket) or (added <= 25 and committed <= 21 + 40)
    assert contents(store, ID) == {"a": b"first", "b": b"more", **files}
    bucket.assert_sound()


# A draft's files are copied without a look at each.


def versions_keys(place):
    keys = (path for path in place.paths() if "/v2/content/" in path)
    return [place.client.head_object(Bucket=place.bucket, Key=place.prefix + k) for k in keys]


def test_a_committed_draft_keeps_its_digests_and_gets_the_storage_class(moto, folder):
    store = moto.create(s3=Wire(moto, storage_class="GLACIER").options)
    store.put(folder({"a": b"1", "b": b"2", "c": b"3"}), ID, draft=True)
    store.commit(ID)
    heads = versions_keys(moto)
    assert {head["StorageClass"] for head in heads} == {"GLACIER"}
    assert {x["Metadata"]["sha512"] for x in heads} == {
        sha512(data).hexdigest() for data in (b"1", b"2", b"3")
    }


def test_a_committed_draft_keeps_its_encryption(moto, folder):
    secret = Wire(moto, encryption="aws:kms", kms_key="key")
    moto.create(s3=secret.options).put(folder({"a": b"1", "b": b"2"}), ID, draft=True)
    moto.open().commit(ID)
    assert [head["ServerSideEncryption"] for head in versions_keys(moto)] == ["aws:kms"] * 2


def test_the_reply_to_a_copy_is_lost(seaweed, folder):
    wire, files = Wire(seaweed), {"a": b"1", "b": b"2"}
    store = seaweed.create(s3=wire.options, jobs=1)
    store.put(folder(files), ID, draft=True)

    def meddle(_, operation, request):
        if operation == "CopyObject" and wire.count("CopyObject") == 1:
            lose_reply(request)

    wire.meddle = meddle
    assert store.commit(ID).version == "v2" and contents(store, ID) == files
    seaweed.assert_sound()


# An unchanged delivery takes no claim.


@pytest.fixture
def stored(seaweed, tmp_path):
    drop, store = deliver(tmp_path / "drop", "a"), seaweed.create(layout="0002")
    assert ingest(store, drop).counts == {"stored": 1}
    return store, drop


def test_a_commit_that_a_dead_writer_has_not_published_counts(seaweed, stored, expired):
    store, drop = stored

    def die(_, operation, request):
        if operation == "PutObject" and "/v2/inventory" in request.url:
            raise Dead

    with pytest.raises(Dead):
        seaweed.open(s3=Wire(seaweed, die).options, jobs=1).put(b"other", "a", name="x")
    assert ingest(store, drop).counts == {"stored": 1}
    assert store.object("a").head == "v3" and contents(store, "a") == files_of("a")


@pytest.mark.parametrize("harm", ["lost", "cut", "sidecar", "draft", "same size"])
def test_a_glance_misses_nothing_that_a_claim_would_find(seaweed, stored, harm):
    store, drop = stored
    items, expected = [], files_of("a")
    if harm == "lost":
        seaweed.delete("a/v1/content/f0")
    elif harm == "cut":
        seaweed.write("a/v1/content/f0", b"a")
    elif harm == "sidecar":
        seaweed.write("a/inventory.json.sha512", b"0" * 128 + b" inventory.json\n")
    elif harm == "draft":
        store.put(b"work", "a", name="new", merge=True, draft=True)
    else:
        make_folder(drop / "a", change := {"f1": b"a 9"})
        expected |= change
    summary = ingest(store, drop, on_item=items.append)
    assert summary.ok == (harm not in ("sidecar", "draft"))
    if summary.ok:
        assert items[0].put.healed == (harm != "same size") and contents(store, "a") == expected
        seaweed.assert_sound()


def test_a_large_file_that_changes_but_keeps_its_size(seaweed, tmp_path):
    drop, store = tmp_path / "drop", seaweed.create()
    files = {"kept": noise(2 << 20), "changed": noise(2 << 20)[::-1]}
    for change in ({}, {"changed": bytes(2 << 20)}):
        make_folder(drop / "a", files | change)
        assert ingest(store, drop).counts == {"stored": 1}
        assert contents(store, "a") == files | change


# Writers in company.


def fresh(place, **options):
    place.move_to(f"{uuid.uuid4().hex[:8]}/")
    return place.create(layout="0002", **options)


def ingest_with_a_pause(place, drop, step, meanwhile):
    """All requests from the `step`th on wait until `meanwhile` has run. False if none came.

    A `step` that is a key stands for the first write to it.
    """
    wire, once, has_run = Wire(place), threading.Lock(), []
    writer = place.open(s3=wire.options, jobs=3)

    def pause(number, operation, request):
        if isinstance(step, str):
            is_due = operation == "PutObject" and request.url.endswith(step)
        else:
            is_due = number >= step
        with once:
            if is_due and not has_run:
                has_run.append(meanwhile())

    wire.log.clear()
    wire.meddle, items = pause, []
    ingest(writer, drop, on_item=items.append)
    return {item.id: item for item in items}, bool(has_run)


def steps(stride):
    return itertools.count(1, 3 * stride - 2)


@pytest.mark.long
@pytest.mark.on_azure
def test_a_company_dies_at_every_request(bucket, tmp_path, expired, stride):
    drop, wire = deliver(tmp_path / "drop", "abc"), Wire(bucket)
    for step in steps(stride):
        store = fresh(bucket)
        wire.meddle = lambda *_: None
        writer = bucket.open(s3=wire.options, jobs=3)
        wire.log.clear()

        def die(number, *_, step=step):
            if number >= step:
                raise Dead

        wire.meddle = die
        try:
            assert ingest(writer, drop).ok
            break
        except Dead:
            assert all(contents(store, name) == files_of(name) for name in store)
        assert ingest(store, drop).ok
        assert {name: contents(store, name) for name in store} == {x: files_of(x) for x in "abc"}
        assert all(store.object(name).head == "v1" for name in store)
        assert not any(result.problems for result in store.recover())
        bucket.assert_sound()
    assert step > 30


@pytest.mark.long
@pytest.mark.parametrize("rival", ["put", "takedown"])
def test_a_company_pauses_at_every_request(bucket, tmp_path, expired, stride, rival):
    if bucket.is_advisory:
        pytest.skip("without conditions, such a stall is the risk that the user has accepted")
    drop, outcomes = deliver(tmp_path / "drop", "abc"), set()
    # Threads number their requests differently each time, so a stride may miss b's publishing.
    for step in itertools.chain(["/b/v1/inventory.json"], steps(stride)):
        store, versions = fresh(bucket), []

        def meanwhile(store=store, versions=versions):
            if rival == "put":
                versions.append(store.put(b"rival", "b", name="x").version)
            else:
                store.put(drop / "b", "b")
                store.purge("b", reason="a takedown")

        items, has_paused = ingest_with_a_pause(bucket, drop, step, meanwhile)
        if not has_paused:
            break
        assert not any(result.problems for result in store.recover())
        assert all(contents(store, name) == files_of(name) for name in store if name != "b")
        assert all(name in store for name in "ac" if items[name].ok)
        if rival == "put":
            assert store.object("b").read("x", version=versions[0]) == b"rival"
            assert not items["b"].ok or contents(store, "b", items["b"].put.version) == files_of(
                "b"
            )
        else:
            assert "b" not in store
        outcomes.add(versions[0] if versions else items["b"].status)
        bucket.assert_sound()
    assert len(outcomes) > 1


def test_a_company_sees_a_migration(seaweed, tmp_path, patient):
    drop, store = deliver(tmp_path / "drop", "abc"), fresh(seaweed)
    wire, once, moved = Wire(seaweed), threading.Lock(), []
    writer = seaweed.open(s3=wire.options, jobs=3)

    def meddle(_, operation, request):
        with once:
            if operation == "PutObject" and WORK in request.url and not moved:
                moved.append(migrate(store, "0004"))

    wire.meddle = meddle
    assert ingest(writer, drop).counts == {"stored": 3} and moved
    assert {name: contents(seaweed.open(), name) for name in "abc"} == {
        name: files_of(name) for name in "abc"
    }
    seaweed.assert_sound()


@pytest.mark.parametrize("news", ["the same", "another", "a takedown"])
def test_what_a_replica_gets_after_the_walk_of_a_sync(seaweed, local, tmp_path, news):
    source, replica = local.create(), seaweed.create()
    assert ingest(source, deliver(tmp_path / "drop", "a")).ok
    wire, has_run, items = Wire(seaweed), [], []

    def meddle(_, operation, request):
        if operation == "PutObject" and not has_run:
            has_run.append(True)
            if news == "another":
                replica.put(b"theirs", "a", name="x")
            else:
                assert sync(source, replica, ["a"]).ok
            if news == "a takedown":
                replica.purge("a", reason="a takedown")

    wire.meddle = meddle
    sync(source, seaweed.open(s3=wire.options, jobs=1), on_item=items.append)
    (item,) = (each for each in items if each.id == "a")
    assert item.status != "copied" and (item.status == "unchanged") == (news == "the same")
    expected = {"the same": files_of("a"), "another": {"x": b"theirs"}}.get(news)
    assert (contents(replica, "a") if "a" in replica else None) == expected
