"""The journal on each kind of S3 server, and in buckets with rules of their own."""

import itertools
from contextlib import suppress

import pytest

from ocflstore import S3Options, audit, sync
from support.jobs import fill
from support.journals import (
    MERGED,
    SEGMENT,
    SNAPSHOT,
    concerns,
    counted,
    ending_of,
    forget_all,
    journal_files,
    segments_in,
    whole_segments,
)
from support.wire import Dead, Wire, lose_reply, reply


def nearly_compacted(place):
    """With the fixture `eager`, the next audit merges files."""
    store = fill(place.create(), ["a:1"], 1)
    assert all(audit(store).ok for _ in range(3))
    return store


@pytest.mark.long
@pytest.mark.parametrize("job", ["audit", "sync"])
@pytest.mark.on_azure
def test_a_job_dies_before_each_write(bucket, replica, eager, job):
    store, other = nearly_compacted(bucket), replica.create()
    assert sync(store, other).ok
    wire = Wire(bucket)
    for step in itertools.count(1):
        before = whole_segments(bucket)
        assert audit(other).ok
        wire.meddle = lambda *_: None
        doomed, has_finished = bucket.open(s3=wire.options), False
        wire.die_before_write(step)
        with suppress(Dead):
            has_finished = (audit(doomed) if job == "audit" else sync(other, doomed)).ok
        assert before.items() <= whole_segments(bucket).items()
        if step % 2:
            forget_all()
        assert concerns(store) == set()
        if has_finished:
            break
    assert step > 2 and MERGED in map(ending_of, journal_files(bucket))


def test_a_lost_reply_or_an_overlapping_run_costs_no_line(bucket, eager, tmp_path, monkeypatch):
    store, seen = nearly_compacted(bucket), set()

    def meddle(number, operation, request):
        if operation != "PutObject" or (kind := MERGED in request.url) in seen:
            return
        seen.add(kind)
        if not kind:
            lose_reply(request)
        with monkeypatch.context() as patch:  # Another machine merges the same files first.
            patch.setenv("XDG_CACHE_HOME", str(tmp_path / "elsewhere"))
            assert audit(store).ok

    assert audit(bucket.open(s3=Wire(bucket, meddle).options)).ok and seen == {False, True}
    forget_all()
    assert sum(counted(bucket, "check").values()) == 5 and concerns(store) == set()


def test_a_bucket_that_denies_deletes_gathers_only_segments(seaweed, replica, eager):
    def deny(number, operation, request):
        return reply(request, 403, "AccessDenied") if operation.startswith("Delete") else None

    fill(seaweed.create(), ["a:1"], 1)
    store, other = seaweed.open(s3=Wire(seaweed, deny).options), replica.create()
    assert sync(store, other).ok
    for _ in range(4):
        assert audit(store).ok and audit(other).ok and sync(store, other).ok
    files = journal_files(seaweed)
    assert MERGED in map(ending_of, journal_files(replica))
    assert set(map(ending_of, files)) == {SEGMENT}
    assert sum(len(segments_in(*file)) for file in files.items()) == len(whole_segments(replica))


def test_a_versioned_bucket_with_a_cold_storage_class_keeps_the_journal_readable(moto, eager):
    settings = {"Status": "Enabled"}
    moto.client.put_bucket_versioning(Bucket=moto.bucket, VersioningConfiguration=settings)
    store = moto.create(s3=S3Options(storage_class="DEEP_ARCHIVE"))
    store.put(b"1", "a:1", name="a")
    assert all(audit(store).ok for _ in range(4))
    assert set(map(ending_of, journal_files(moto))) == {SEGMENT, MERGED, SNAPSHOT}
    listed = moto.client.list_objects_v2(Bucket=moto.bucket)["Contents"]
    cold = [item["Key"] for item in listed if item["StorageClass"] != "STANDARD"]
    assert [key.rpartition("/v1/")[2] for key in cold] == ["content/a"]
    forget_all()
    assert concerns(store) == {"cold"} and sum(counted(moto, "check").values()) == 4
