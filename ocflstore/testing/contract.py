"""The contract's tests. They reach a store as ocflstore does, by its URL."""

import hashlib
import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import chain
from threading import Barrier
from typing import TypeVar

import pytest

from ..backends.base import ConditionalBackend, WritableBackend
from ..backends.locate import open_backend
from ..backends.options import S3Options
from ..model.errors import ConflictError, LimitError, MissingFileError, PreconditionError
from ..model.limits import Limit
from ..store.store import Store

T = TypeVar("T")

_ANY_SIZE = Limit("UNSET", 1 << 30, "bytes")
_LARGE = 9 << 20
_AWKWARD = (
    " a b ",
    "a+b",
    "a%2Fb%",
    "a?b=c&d#e",
    "é日本😀",
    "~!*'();:@$,[]",
    "A",
    "a",
    "a.",
    "a\\b",
)
_RIVALS = 6


def _noise(size: int) -> bytes:
    return random.Random(size).randbytes(size)


def _at_once(work: Callable[[int], T]) -> list[T]:
    start = Barrier(_RIVALS)

    def run(number: int) -> T:
        start.wait()
        return work(number)

    with ThreadPoolExecutor(_RIVALS) as pool:
        return list(pool.map(run, range(_RIVALS)))


class Contract:
    """Subclass it, with a fixture `url` that gives a new and empty place for each test."""

    many_keys = 1100
    """More than one page of a listing holds."""

    @pytest.fixture
    def options(self) -> S3Options | None:
        """Override it to give the store `settings`."""
        return None

    @pytest.fixture
    def _backend(self, url: str, options: S3Options | None) -> Iterator[WritableBackend]:
        with closing(open_backend(url, options, create=True)) as backend:
            assert backend.writable
            if backend.renaming:
                backend.renaming.make_folders("")
            yield backend.writable

    @pytest.fixture
    def _bucket(self, _backend: WritableBackend) -> ConditionalBackend:
        return _backend.conditional or pytest.skip("a disk has locks and renames instead")

    @pytest.mark.parametrize("size", [0, 5, _LARGE])
    def test_what_is_written_is_read(self, _backend: WritableBackend, size: int) -> None:
        data, path = _noise(size), "a/é +%/f"
        with _backend.writer(path, size).finishing() as writer:
            writer.write(data[:3])
            writer.write(data[3:])
        assert _backend.read(path, _ANY_SIZE) == b"".join(_backend.chunks(path)) == data
        entry = _backend.stat(path)
        assert entry and (entry.kind, entry.size) == ("file", size)
        with _backend.open(path) as file:
            assert file.seek(0, 2) == size and file.read() == b""
            file.seek(2)
            assert file.read(2) == data[2:4]
        with pytest.raises(PreconditionError):
            _backend.create(path, data + b"other")
        assert _backend.read(path, _ANY_SIZE) == data

    def test_an_aborted_file_is_absent(self, _backend: WritableBackend) -> None:
        writer = _backend.writer("f", None)
        writer.write(_noise(_LARGE))
        writer.abort()
        assert _backend.stat("f") is None and list(_backend.walk("")) == []

    def test_absence(self, _backend: WritableBackend) -> None:
        _backend.create("a/f", b"12")
        assert _backend.stat("nothing") is None
        assert _backend.read_if_present("a/f/g", _ANY_SIZE) is None
        assert list(_backend.entries("nothing")) == list(_backend.walk("nothing")) == []
        with pytest.raises(MissingFileError):
            _backend.open("nothing").read()
        with pytest.raises(LimitError):
            _backend.read("a/f", Limit("UNSET", 1, "bytes"))
        _backend.delete(["nothing", "a/f"])
        assert _backend.stat("a/f") is None

    def test_listing(self, _backend: WritableBackend) -> None:
        for path in ("top", "a/obj/x", "a/obj/s/y", "a/obj2/z", "a/file"):
            _backend.create(path, b"12")
        top = sorted(entry[:2] for entry in _backend.entries(""))
        assert top == [("a", "folder"), ("top", "file")]
        assert sorted(entry.path for entry in _backend.entries("a", "ob")) == ["obj", "obj2"]
        below = sorted(entry[:3] for entry in _backend.walk("a/obj"))
        assert below == [("s/y", "file", 2), ("x", "file", 2)]

    def test_a_long_listing_is_whole_and_in_order(self, _bucket: ConditionalBackend) -> None:
        paths = [f"{number // 2:05}/{number % 2}" for number in range(self.many_keys)]
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda path: _bucket.create(path, b"1"), reversed(paths)))
        assert [entry.path for entry in _bucket.walk("")] == paths
        assert [entry.path for entry in _bucket.entries("")] == [p[:5] for p in paths[::2]]

    def test_a_key_is_kept_as_it_is_or_refused(self, _bucket: ConditionalBackend) -> None:
        keys = sorted(key for key in _AWKWARD if not _bucket.refusal(key))
        for key in keys:
            _bucket.create(key, key.encode())
        assert sorted(entry.path for entry in _bucket.walk("")) == keys
        assert [_bucket.read(key, _ANY_SIZE).decode() for key in keys] == keys
        _bucket.delete(keys)
        assert list(_bucket.walk("")) == []

    def test_a_write_needs_the_right_stamp(self, _bucket: ConditionalBackend) -> None:
        first = _bucket.swap("f", b"1", None)
        second = _bucket.swap("f", b"2", first)
        for stale in (None, first):
            with pytest.raises(PreconditionError):
                _bucket.swap("f", b"3", stale)
        with (
            pytest.raises(PreconditionError),
            _bucket.writer("f", _LARGE, first).finishing() as big,
        ):
            big.write(_noise(_LARGE))
        _bucket.delete_if("f", first)
        found = _bucket.snapshot("f")
        assert found and found[:2] == (b"2", second)
        _bucket.delete_if("f", second)
        assert _bucket.snapshot("f") is None

    def test_no_stamp_is_given_to_other_bytes(self, _bucket: ConditionalBackend) -> None:
        stamps = [_bucket.swap("f", b"1", None), _bucket.swap("g", b"2", None)]
        _bucket.delete(["f"])
        assert len({*stamps, _bucket.swap("f", b"3", None)}) == 3

    def test_every_look_gives_the_same_stamp_and_time(self, _bucket: ConditionalBackend) -> None:
        stamp = _bucket.swap("f", b"1", None)
        entry, snapshot = _bucket.stat("f"), _bucket.snapshot("f")
        assert entry and snapshot and entry.stamp == snapshot.stamp == stamp
        listed = chain(_bucket.walk(""), _bucket.entries(""))
        assert [each.lasting_stamp for each in listed] == [entry.lasting_stamp] * 2
        assert -2 < snapshot.age < 60 and abs(entry.modified - time.time()) < 900

    def test_the_note_stays_with_a_file(self, _bucket: ConditionalBackend) -> None:
        digest = hashlib.sha512(b"1").hexdigest()
        _bucket.create("small", b"1", digest)
        _bucket.create("large", _noise(_LARGE))
        _bucket.copy("small", "copy", 1, content=True)
        assert _bucket.origin("small") == _bucket.origin("copy") == (True, digest)
        assert _bucket.origin("large") == (True, None) and _bucket.origin("nothing") is None
        assert _bucket.read("copy", _ANY_SIZE) == b"1" and _bucket.is_faithful_copy("small", "copy")

    def test_of_racing_writes_one_succeeds(self, _bucket: ConditionalBackend) -> None:
        stamp = None
        for turn in range(4):

            def write(number: int, turn: int = turn, stamp: str | None = stamp) -> bytes | None:
                with suppress(PreconditionError):
                    _bucket.swap("f", data := b"%d %d" % (turn, number), stamp)
                    return data
                return None

            winners = list(filter(None, _at_once(write)))
            found = _bucket.snapshot("f")
            assert found and winners == [found.data]
            stamp = found.stamp

    def test_racing_writers_lose_no_version(self, url: str, options: S3Options | None) -> None:
        def deposit(number: int) -> None:
            while True:
                with suppress(ConflictError):
                    store.put(b"%d" % number, "a:b", name=str(number), merge=True)
                    return

        with Store.create(url, s3=options) as store:
            _at_once(deposit)
            stored = store.object("a:b")
            assert stored.head == f"v{_RIVALS}" and len(stored.files()) == _RIVALS
            assert all(stored.read(name) == name.encode() for name in stored.files())
            assert all(result.valid for result in store.validate())
