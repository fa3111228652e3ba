"""What a repository needs to run on the library: revisions, links, streams and clear mistakes."""

import io
import urllib.error
import urllib.request
from datetime import datetime

import pytest

from ocflstore import ConflictError, CorruptObjectError, RefusedError, Store, UsageError, events
from ocflstore.model import limits
from ocflstore.model.inventory import DRAFT_INVENTORY, Inventory
from ocflstore_layouts import Layout
from support.files import ID, MIB, cli, cli_json, contents, noise


def change(store, data, **options):
    with store.edit(ID, draft=True, **options) as edit:
        edit.add("a", data)
    return edit.result


def test_two_editors_of_a_draft(store):
    store.put(b"first", ID, name="a")
    assert store.object(ID).revision is None
    first = change(store, b"1", expect_revision=None).revision
    assert store.object(ID).revision == first == change(store, b"1").revision
    with pytest.raises(ConflictError, match="expected revision was none"):
        change(store, b"lost", expect_revision=None)
    with (
        pytest.raises(ConflictError),
        store.edit(ID, draft=True, expect_revision=first, retries=3) as slow,
    ):
        second = change(store, b"2", expect_revision=first).revision
        slow.add("a", b"lost")
    for act in (store.commit, store.discard):
        with pytest.raises(ConflictError):
            act(ID, expect_revision=first)
    with pytest.raises(ConflictError):
        store.put(b"lost", ID, name="a", draft=True, expect_revision=first)
    assert contents(store) == {"a": b"2"}
    assert store.commit(ID, expect_revision=second).revision is None


def test_a_revision_never_comes_back(local):
    store, seen, details = local.create(), set(), {"created": "2020-01-01T00:00Z"}
    store.put(b"first", ID, name="a")
    for _ in range(3):
        with store.edit(ID, draft=True, **details) as edit:
            edit.remove("a")
        seen.add(edit.result.revision)
        store.discard(ID)
    assert len(seen) == 3


@pytest.mark.slow
def test_revisions_on_the_command_line(local):
    change(local.create(), b"1")
    (info,) = cli_json("info", ID, "-r", local.location)
    cli("rm", ID, "a", "--draft", "--expect-revision", "none", "-r", local.location, expect=4)
    cli("commit", ID, "--expect-revision", info["revision"].upper(), "-r", local.location)
    assert not local.open().object(ID).mutable_head


def test_the_public_sees_the_committed_head(place):
    store = place.create()
    store.put(b"public", ID, name="a")
    change(store, b"work")
    for is_damaged in (False, True):
        if is_damaged:
            place.write(f"{store.path(ID)}/{DRAFT_INVENTORY}", b"{")
        public = store.object(ID, draft=False)
        assert (public.head, public.revision, public.read("a")) == ("v1", None, b"public")
    with pytest.raises(CorruptObjectError):
        store.object(ID)


@pytest.mark.parametrize("bucket", ["minio"], indirect=True)
@pytest.mark.every_server
def test_a_link_downloads_without_credentials(bucket, local):
    for store in (local.create(), bucket.create()):
        store.put(b"<script>", ID, name="sub/é +%.html")
    assert local.open().object(ID).url("sub/é +%.html") is None
    stored = store.object(ID)
    url = stored.url("sub/é +%.html", expires=60, filename='a"\r\nb: é/.html')
    assert "X-Amz-Expires=60" in url
    with urllib.request.urlopen(url) as reply:
        assert reply.read() == b"<script>" and "b" not in reply.headers
        assert reply.headers["Content-Type"] == "application/octet-stream"
        name = reply.headers["Content-Disposition"]
    assert name.startswith("attachment; ") and name.count('"') == 2 and name.isascii()
    with pytest.raises(urllib.error.HTTPError, match="403"):
        urllib.request.urlopen(url.replace("Expires=60", "Expires=61"))
    with pytest.raises(UsageError, match="expires"):
        stored.url("sub/é +%.html", expires=0)
    assert stored.read("sub/é +%.html") == b"<script>"


def test_any_iterable_of_bytes_is_a_source(store):
    pieces = [b"", b"a", bytearray(b"b"), noise(MIB + 1), memoryview(b"c")]
    store.put(iter(pieces), ID, name="a")
    with store.edit(ID) as edit:
        edit.add("b", pieces)
        with pytest.raises(UsageError, match="must give bytes, not str"):
            edit.add("c", iter(["text"]))
    assert contents(store) == dict.fromkeys("ab", b"".join(pieces))
    assert not store.put(pieces, ID, name="a", merge=True).changed


@pytest.mark.parametrize("error", [ConnectionResetError("gone"), ValueError("mine")])
@pytest.mark.parametrize("before", [0, 3])
def test_the_caller_s_error_stays_hers(store, error, before):
    def pieces():
        yield from [noise(MIB)] * before
        raise error

    def add():
        with store.edit(ID) as edit:
            edit.add("a", pieces())

    for act in (lambda: store.put(pieces(), ID, name="a"), add):
        with pytest.raises(type(error)) as raised:
            act()
        assert raised.value is error and ID not in store


@pytest.mark.parametrize(
    ("act", "said"),
    [
        (lambda store: store.put(b"1", ID, name=5), "name"),
        (lambda store: store.put(b"1", ID, name="a", message=5), "message"),
        (lambda store: store.put(b"1", ID, name="a", exclude=5), "exclude"),
        (lambda store: store.put(b"2", ID, name="a", progress=5), "progress"),
        (lambda store: store.put(b"1", ID, nmae="a"), "Store.put.*nmae"),
        (lambda store: store.object(ID).read(5), "path"),
        (lambda store: store.object(ID).entries(limit="5"), "limit"),
        (lambda store: store.erase(ID, [5]), "path"),
        (lambda store: store.thaw(ID, days="7"), "days"),
        (lambda store: store.changes(after=5), "after"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(local, act, said):
    (store := local.create()).put(b"1", ID, name="a")
    before = local.files()
    with pytest.raises(UsageError, match=said):
        act(store)
    assert local.files() == before


def test_advice_names_the_keyword(local):
    with pytest.raises(RefusedError, match="allow_empty=True"):
        local.create().put(b"", ID, name="a")


def test_since_takes_a_duration_and_all_of_its_second(local):
    store, start = local.create(), datetime.now()
    store.put(b"1", "old", name="a", created="2001-01-01T00:00Z")
    store.put(b"1", ID, name="a")
    for since in (start, "30d", "1 h 30 min"):
        assert [found.id for found in store.log(since)] == [ID]
        assert [found.id for found in store.find(since=since)] == [ID]
        assert [found.id for found in events(store, since=since)] == [ID]
    assert len(list(store.log("1 Jan 2000"))) == 2


def test_a_layout_that_is_not_registered_makes_no_root(local):
    class Mine(Layout):
        name = "mine"

        def _path(self, object_id):
            return object_id

        path = _path

    with pytest.raises(UsageError, match="entry point"):
        local.create(layout=Mine())
    assert not local.location.exists()


@pytest.mark.posix
def test_fsspec_s_files_and_equality(local):
    import fsspec

    def system():
        return fsspec.filesystem("ocfl", root=local.location, id=ID)

    (store := local.create()).put(b"12345", ID, name="a")
    first = system()
    with first.open("a") as file:
        assert (file.read(2), file.size, file.read()) == (b"12", 5, b"345")
    assert first == system() and hash(first) == hash(system())
    local.write(f"{store.path(ID)}/v1/content/a", b"54321")
    with first.open("a") as file, pytest.raises(CorruptObjectError):
        assert file.size == 5 and io.BytesIO(file.read())
    change(store, b"1")
    second = system()
    change(store, b"2")
    assert len({first, second, system()}) == 3


def test_a_large_inventory_draws_a_warning_and_is_parsed_once(local, monkeypatch):
    monkeypatch.setattr("ocflstore.deposit.cautions._LARGE_INVENTORY", 5000)
    monkeypatch.setattr(limits, "CACHE_BYTES", limits.CACHE_BYTES._replace(default=5000))
    store = local.create()
    results = [store.put(b"%d" % n, ID, name="a") for n in range(14)]
    assert not results[5].findings and not change(store, b"draft").findings
    (found,) = results[-1].findings
    assert found.code == "large-inventory" and "draft" in found.message
    store = Store.open(local.location)
    store.object(ID)
    monkeypatch.setattr(Inventory, "parse", None)
    assert store.object(ID).read("a") == b"draft"
