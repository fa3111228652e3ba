"""What a running program pays for each read or page. These time calls, and not whole processes."""

import json
import os
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path

from lines import ID, put, stored
from measure import MIB, Bench, make_files, ours, peak_of, peer, shell
from ocflstore import Store

FIRST = "000000/000000.bin"


def _with_history(bench: Bench, files: int, versions: int) -> Path:
    root, _ = stored(source := make_files(bench.folder / f"files-{files}", files, 1024, files))
    for number in range(versions - 1):
        Store.open(root).put(b"%d" % number, ID, name="counter", merge=True)
    bench.remove(source)
    return root


def reads(bench: Bench) -> None:
    roots = {"small": _with_history(bench, 3, 1), "large": _with_history(bench, 20_000, 11)}

    def read(store: Store) -> bytes:
        return store.object(ID).read(FIRST)

    times = bench.race_calls({name: partial(read, Store.open(at)) for name, at in roots.items()})
    work = "repeated read, 20,000 files in 11 versions"
    bench.at_most(work, times["large"], "3 files in 1", times["small"], 3)
    bench.remove(*roots.values())
    roots = {"small": _with_history(bench, 3, 1), "large": _with_history(bench, 20_000, 16)}
    inventory = roots["large"] / Store.open(roots["large"]).path(ID) / "inventory.json"
    times = bench.race_calls({name: partial(read, Store.open(at)) for name, at in roots.items()})
    work = f"repeated read, an inventory of {inventory.stat().st_size / 1e6:.0f} MB"
    bench.at_most(work, times["large"], "3 files in 1", times["small"], 3)
    bench.remove(*roots.values())


def feed(bench: Bench) -> None:
    """A page of the feed is held against a `find` that gives as many results."""
    os.environ.update(XDG_CACHE_HOME=str(bench.folder), XDG_STATE_HOME=str(bench.folder))
    drop = make_files(bench.folder / "drop", 5000, 16, per_folder=1)
    shell(ours("ingest", drop, "--init", "-r", root := bench.folder / "root"))
    store = Store.open(root)
    last = store.changes(limit=10_000).cursor
    calls = {"empty": partial(store.changes, last), "walk": lambda: list(store.find("absent"))}
    times = bench.race_calls(calls, repeats=2)
    work = "an empty page of `changes`, 5,000 objects"
    bench.at_most(work, times["empty"], "the walk of a `find`", times["walk"], 1.1)
    calls = {"page": store.changes, "find": lambda: list(islice(store.find(cached=True), 500))}
    times = bench.race_calls(calls)
    bench.at_most(
        "a page of 500 changes", times["page"], "500 of `find --cached`", times["find"], 1
    )
    bench.remove(drop, root)


def uploads(bench: Bench) -> None:
    from support import servers

    (home := bench.folder / "server").mkdir()
    file = make_files(source := bench.folder / "source", 1, 1024 * MIB) / FIRST
    with servers.minio(home) as endpoint:
        os.environ.update(servers.CREDENTIALS, AWS_ENDPOINT_URL=endpoint)
        bucket = f"s3://{servers.new_bucket(servers.client_for(endpoint))}/root"
        for name, root, most in (("a disk", bench.folder / "root", 1.5), ("S3", bucket, 2)):
            store = Store.create(root)

            def empty(store: Store = store) -> None:
                for found in list(store):
                    store.purge(found)

            lines = {"put": ours("put", file, ID, "-r", root), "up": peer("upload", file, ID, root)}
            times = bench.race(lines, before=empty)
            work = f"upload of 1 GiB in pieces of 8 MiB, to {name}"
            bench.at_most(work, times["up"], "put", times["put"], most)
            bench.memory(work, lines["up"], 200, before=empty)
    bench.remove(home, source, bench.folder / "root")


def _fetch(url: str) -> None:
    with urllib.request.urlopen(url) as reply:
        while reply.read(MIB):
            pass


def settle(url: str) -> None:
    """Wait for the walk with which a server begins, and for its first verdict and events."""
    for address in ("api/status", "api/events"):
        _fetch(url + address)
    while not json.load(urllib.request.urlopen(f"{url}api/objects"))["current"]:
        time.sleep(1)


def pages(bench: Bench) -> None:
    from support.serving import serving

    os.environ.update(XDG_CACHE_HOME=str(bench.folder), XDG_STATE_HOME=str(bench.folder))
    roots = [_with_history(bench, 3, 1), _with_history(bench, 20_000, 1)]
    for root, count in zip(roots, (3, 100_000), strict=True):
        drop = make_files(bench.folder / "drop", count, 16, per_folder=1)
        shell(ours("ingest", drop, "-r", root) + " && " + ours("status", "-r", root))
        bench.remove(drop)
    with serving(roots[0]) as tiny, serving(roots[1]) as large:
        settle(large.url)
        for work, address in {
            "the overview, 100,000 objects": "",
            "a page of objects, 100,000 objects": "objects?after=000001",
            "a search, 100,000 objects": "search?q=000002",
            "an object's page, 20,000 files": f"object?id={ID}&folder=000000",
        }.items():
            calls = {"tiny": tiny.url + address, "large": large.url + address}
            times = bench.race_calls({name: partial(_fetch, url) for name, url in calls.items()})
            bench.at_most(work, times["large"], "3 of them", times["tiny"], 5)
    page = partial(Store.open(roots[1]).ids, limit=50)
    times = bench.race_calls({"first": page, "middle": partial(page, after="050000")})
    bench.at_most(
        "50 ids from the middle of 100,000", times["middle"], "the first 50", times["first"], None
    )
    bench.remove(*roots)


def downloads(bench: Bench) -> None:
    from support import servers
    from support.serving import serving

    (home := bench.folder / "server").mkdir()
    root, _ = stored(source := make_files(bench.folder / "source", 1, 64 * MIB))
    with servers.seaweed(home) as endpoint:
        os.environ.update(servers.CREDENTIALS, AWS_ENDPOINT_URL=endpoint)
        bucket = f"s3://{servers.new_bucket(servers.client_for(endpoint))}/root"
        shell(put(source, bucket))
        for name, place in (("a disk", root), ("S3", bucket)):
            with serving(place) as server, ThreadPoolExecutor(20) as pool:
                urls = [f"{server.url}file?id={ID}&path={FIRST}", f"{server.url}zip?id={ID}"] * 10
                list(pool.map(_fetch, urls))
                bench.peak(
                    f"serve, 20 downloads at once from {name}", peak_of(server.pid) / 1e6, 200
                )
    bench.remove(home, source, root)
