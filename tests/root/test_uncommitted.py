"""Checking a bucket while an object is being made in it."""

import pytest

from ocflstore import AccessDeniedError, ObjectNotFoundError, audit
from support.files import ID
from support.wire import Wire, reply, send


@pytest.fixture(params=["flat", "by folders"])
def store(request, moto, monkeypatch):
    if request.param == "by folders":  # as on a server that lists its keys out of order
        monkeypatch.setattr("ocflstore.root.walk.keys.first_pages", lambda backend: None)
    return moto.create()


@pytest.mark.parametrize("command", ["put", "rename"])
def test_it_is_busy_and_its_files_are_no_strays(moto, store, folder, command):
    seen = []
    for files in ({"a": b"1"}, {"a": b"2", "z": b"3"}) if command == "rename" else ():
        store.put(folder(files), "old")

    def meddle(number, operation, request):
        if request.method == "PUT" and request.url.endswith("content/z"):
            *_, root = store.validate()
            assert root.valid and store.path(ID) in [
                f.path for f in root.findings if f.code == "busy"
            ]
            with pytest.raises(ObjectNotFoundError):
                list(store.validate([ID]))
            summary = audit(store, on_item=seen.append)
            assert summary.ok and summary.counts["busy"] == 1

    writer = moto.open(s3=Wire(moto, meddle).options, jobs=1)
    writer.put(folder({"a": b"1", "z": b"2"}), ID) if command == "put" else writer.rename("old", ID)
    assert (store.path(ID), "busy") in [(item.path, item.status) for item in seen]
    assert "busy" not in audit(store).counts


@pytest.mark.parametrize("ending", ["commits", "gives up"])
def test_its_writer_may_end_between_the_listing_and_the_look_for_claims(
    moto, store, folder, ending
):
    """The reader is given the listings of the earlier moment."""
    listings, path = {}, store.path(ID)

    def record(number, operation, request):
        if operation == "ListObjectsV2" and "ocflstore-work" not in request.url:
            answer = send(request)
            listings[request.url] = answer.content
            return answer

    def meddle(number, operation, request):
        if operation == "PutObject" and request.url.endswith("content/z"):
            list(moto.open(s3=Wire(moto, record).options).validate())
            return reply(request, 403) if ending == "gives up" else None

    try:
        moto.open(s3=Wire(moto, meddle).options, jobs=1).put(folder({"a": b"1", "z": b"2"}), ID)
    except AccessDeniedError:
        assert ending == "gives up"

    def replay(number, operation, request):
        return reply(request, 200, body=listings[request.url]) if request.url in listings else None

    assert all(each.valid for each in moto.open(s3=Wire(moto, replay).options).validate())
    moto.write(f"{path}-other/v2/content/stray", b"1")
    assert not audit(store).ok
