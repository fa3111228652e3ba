"""How many requests jobs and drafts send to S3, which is also what they cost."""

import os
from collections.abc import Callable
from types import SimpleNamespace

from journal import new_home
from measure import Bench, make_files
from ocflstore import Store, audit, ingest, sync

_OBJECTS, _FILES, _DRAFTED = 300, 4, 100


def requests(bench: Bench) -> None:
    """A job's figure is all its requests, divided by its objects."""
    from support import servers

    os.environ.update(servers.CREDENTIALS)
    for name, server in (("SeaweedFS", servers.seaweed), ("MinIO", servers.minio)):
        home = new_home(bench)
        (folder := bench.folder / "server").mkdir()
        with server(folder) as endpoint:
            _count(bench, endpoint, name)
        bench.remove(home, folder)


def _count(bench: Bench, endpoint: str, server: str) -> None:
    from support import servers
    from support.nights import quiet_nights
    from support.wire import Wire

    wire = Wire(SimpleNamespace(endpoint=endpoint))
    bucket = f"s3://{servers.new_bucket(servers.client_for(endpoint))}"
    drop = make_files(bench.folder / "drop", _OBJECTS * _FILES, 4096, per_folder=_FILES)
    drafted = make_files(bench.folder / "drafted", _DRAFTED - 1, 4096)
    disk = Store.create(bench.folder / "disk", layout="0004")
    store, replica = (Store.create(f"{bucket}/{x}", s3=wire.options, layout="0004") for x in "ab")
    ingest(disk, drop)

    def count(work: str, action: Callable[[], object], per: int, most: float) -> None:
        wire.log.clear()
        assert getattr(action(), "ok", True)
        bench.figure(f"requests, {work}, {server}", len(wire.log) / per, most)

    count("ingest of a new object", lambda: ingest(store, drop), _OBJECTS, _FILES + 12)
    count("sync of a new object", lambda: sync(disk, replica), _OBJECTS, _FILES + 12)
    count("ingest of an unchanged one", lambda: ingest(store, drop), _OBJECTS, 2)
    audit(store, max_bytes=1)
    count("a check by audit", lambda: audit(store), _OBJECTS, _FILES + 6)
    name = next(iter(store))
    store.put(drafted, name, merge=True, draft=True)
    adding = {"name": "last", "merge": True, "draft": True}
    count("adding a file to a draft", lambda: store.put(b"1", name, **adding), 1, 25)
    count(f"committing a draft of {_DRAFTED} files", lambda: store.commit(name), 1, _DRAFTED + 40)
    nights = quiet_nights(endpoint, [f"{bucket}/{name}" for name in ("root", "replica")], 30)
    bench.figure(f"requests, the most in 30 quiet nights, {server}", max(map(len, nights)), None)
    bench.remove(drop, drafted, bench.folder / "disk")
