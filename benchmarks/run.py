"""The benchmark. Every ratio compares whole processes that took turns in this one run."""

import argparse
import hashlib
import os
import sys
import tempfile
from pathlib import Path

from azure_blobs import azure
from formats import formats
from journal import journal, overhead
from lines import COPY, FLOOR, ID, as_first_release, copy, ingest_line, put, stored
from measure import BIN, MIB, Bench, command, make_files, ours, peer, shell
from night import night
from ocflstore import Store
from rclone import rclone
from requests_sent import requests
from service import downloads, feed, pages, reads, uploads
from sweep import sweep


def _ocfl_py_create(source: Path) -> str:
    arguments = ("create", "--id", ID, "--srcdir", source, "--objdir", "OUT")
    return command(BIN / "ocfl-object.py", *arguments) + " && sync"


def large(bench: Bench) -> None:
    source = make_files(bench.folder / "large", 8, 128 * MIB)
    root, _ = stored(source)
    bag = bench.folder / "bag"
    Store.open(root).get(ID, bag, kind="bagit")
    Store.create(nightly := bench.folder / "nightly")
    trusting = ours("ingest", source, "-r", nightly, "--trust-mtime", "--cache", f"{nightly}.db")
    shell(trusting)
    times = bench.race(
        {
            FLOOR: peer("floor", source),
            "put": put(source),
            "put of a bag": put(bag),
            "get": ours("get", ID, "OUT", "-r", root),
            "validate": ours("validate", "-r", root),
            "put, unchanged": put(source, root),
            "put --no-verify, unchanged": put(source, root) + " --no-verify",
            "ingest --trust-mtime, unchanged": trusting,
            "ocfl-py": _ocfl_py_create(source),
            COPY: copy(source),
        }
    )
    for work, most in {
        "put": 1.4,
        "get": 1.4,
        "validate": 1.15,
        "put, unchanged": 1.3,
        "put --no-verify, unchanged": 1.15,
        "ingest --trust-mtime, unchanged": None,
    }.items():
        bench.at_most(f"{work}, 8 x 128 MiB", times[work], FLOOR, times[FLOOR], most)
    bench.at_most(
        "put of a bag, 8 x 128 MiB", times["put of a bag"], "plain put", times["put"], 1.1
    )
    bench.at_most("put, 8 x 128 MiB", times["put"], COPY, times[COPY], None)
    bench.at_least("put, 8 x 128 MiB", times["put"], "ocfl-py", times["ocfl-py"], 2)
    bench.remove(source, root, bag, nightly)


def single(bench: Bench) -> None:
    source = make_files(bench.folder / "single", 1, 1024 * MIB)
    times = bench.race({FLOOR: peer("floor", source), "put": put(source)})
    bench.at_most("put, 1 GiB", times["put"], "hashing on one core", times[FLOOR], 1.15)
    bench.remove(source)


def small(bench: Bench) -> None:
    source = make_files(bench.folder / "small", 20_000, 4096)
    root, folder = stored(source)
    times = bench.race(
        {
            COPY: copy(source),
            "put": put(source),
            "preserve": put(source) + " --preserve",
            "get": ours("get", ID, "OUT", "-r", root),
            "validate": ours("validate", "-r", root),
            "ocfl-py": command(BIN / "ocfl-validate.py", folder),
        }
    )
    for work in ("put", "get"):
        bench.at_most(f"{work}, 20,000 x 4 KiB", times[work], COPY, times[COPY], 1.5)
    work = "put --preserve, 20,000 x 4 KiB"
    bench.at_most(work, times["preserve"], "plain put", times["put"], 1.15)
    bench.at_least("validate, 20,000 x 4 KiB", times["validate"], "ocfl-py", times["ocfl-py"], 2)
    if bench.rounds >= 3:  # it takes a minute
        slow = bench.race({"ocfl-py": _ocfl_py_create(source)}, rounds=1)["ocfl-py"]
        bench.at_least("put, 20,000 x 4 KiB", times["put"], "ocfl-py, once", slow, 25)
    bench.remove(source, root)


def start(bench: Bench) -> None:
    Store.create(root := bench.folder / "empty")
    lines = {
        "path": ours("path", ID, "-r", root),
        "click": command(sys.executable, "-c", "import click"),
    }
    times = bench.race(lines, rounds=5 * bench.rounds)
    bench.at_most("`path ID`", times["path"], "`import click`", times["click"], 2)
    bench.remove(root)


def s3(bench: Bench) -> None:
    from support import servers

    (home := bench.folder / "server").mkdir()
    with servers.seaweed(home) as endpoint:
        os.environ.update(servers.CREDENTIALS, AWS_ENDPOINT_URL=endpoint)
        bucket = servers.new_bucket(servers.client_for(endpoint))
        for name, count, size in (("8 x 32 MiB", 8, 32 * MIB), ("1,000 x 4 KiB", 1000, 4096)):
            source = make_files(bench.folder / "source", count, size)
            root = f"s3://{bucket}/root-{count}"
            shell(put(source, root))
            shell(peer("boto3_transfer", "up", bucket, f"bare-{count}/", source))
            times = bench.race(
                {
                    "put": ours("put", source, "urn:example:new-NUMBER", "-r", root),
                    "up": peer("boto3_transfer", "up", bucket, "NUMBER", source),
                    "get": ours("get", ID, "OUT", "-r", root),
                    "down": peer("boto3_transfer", "down", bucket, f"bare-{count}/", "OUT")
                    + " && sync",
                }
            )
            for work, bare in (("put", "up"), ("get", "down")):
                bench.at_least(f"{work} on S3, {name}", times[work], "boto3", times[bare], 0.9)
            bench.remove(source)
        source, root = make_files(bench.folder / "source", 1, 1024 * MIB), f"s3://{bucket}/big"
        bench.memory("put on S3, 1 GiB", put(source, root), None)
        bench.memory("get on S3, 1 GiB", ours("get", ID, home / "out", "-r", root), None)
    bench.remove(home, source)


def latency(bench: Bench) -> None:
    """On a distant server, what counts is how many requests wait for each other."""
    from support import proxy, servers

    earlier = as_first_release(bench)
    (home := bench.folder / "server").mkdir()
    source = make_files(bench.folder / "source", 3, 2048)
    drop = make_files(bench.folder / "drop", 1500, 2048, per_folder=3)
    with servers.seaweed(home) as direct, proxy.proxy(direct, delay=0.03) as distant:
        os.environ.update(servers.CREDENTIALS, AWS_ENDPOINT_URL=distant)
        bucket = f"s3://{servers.new_bucket(servers.client_for(direct))}"
        shell(ingest_line(source, f"{bucket}/root"))
        for work, line, rounds in (
            ("put, 3 x 2 KiB", ours("put", source, "new-NUMBER", "-r", f"{bucket}/root"), 15),
            ("ingest, 500 objects", ingest_line(drop, f"{bucket}/new-NUMBER"), 3),
        ):
            lines = {"now": line, "then": earlier + line.replace("new-", "old-")}
            times = bench.race(lines, rounds=max(1, rounds * bench.rounds // 5))
            work += ", 30 ms away"
            bench.at_most(work, times["now"], "the first release", times["then"], 1)
    bench.remove(home, source, drop)


def ingest(bench: Bench) -> None:
    drop = make_files(bench.folder / "drop", 30_000, 2048, per_folder=3)
    lines = {
        "ours": ingest_line(drop, "OUT"),
        "loop": peer("ocfl_py_loop", drop, "OUT") + " && sync",
    }
    times = bench.race(lines, rounds=min(3, bench.rounds))
    bench.at_least("ingest, 10,000 objects", times["ours"], "ocfl-py loop", times["loop"], 3)
    bench.remove(drop)


def objects(bench: Bench) -> None:
    roots = {count: bench.folder / f"root-{count}" for count in (10_000, 100_000)}
    for count, root in roots.items():
        shell(
            ingest_line(drop := make_files(bench.folder / "drop", count, 2048, per_folder=1), root)
        )
        bench.remove(drop)
    for work, options in (("ls", ()), ("audit", ("--state", "OUT"))):
        lines = {str(count): ours(work, *options, "-r", root) for count, root in roots.items()}
        times = bench.race(lines, rounds=min(3, bench.rounds))
        bench.at_most(f"{work}, 100,000 objects", times["100000"], "10,000", times["10000"], 12)
        line = lines["100000"].replace("OUT", str(bench.folder / "state"))
        bench.memory(f"{work}, 100,000 objects", line, 200)
    bench.remove(*roots.values())


def questions(bench: Bench) -> None:
    drop = make_files(bench.folder / "drop", 1_000_000, 16, per_folder=10)
    shell(ingest_line(drop, root := bench.folder / "root"))
    sample = next(next(drop.iterdir()).iterdir())
    name, digest = sample.name, hashlib.sha512(sample.read_bytes()).hexdigest()
    os.environ.update(XDG_CACHE_HOME=str(bench.folder), XDG_STATE_HOME=str(bench.folder))
    bench.memory("first `status`, 1,000,000 files", ours("status", "-r", root), None)
    shell(ours("audit", "-r", root))
    lines = {
        "`find --cached NAME`": ours("find", name, "--cached", "-r", root),
        "`find --cached --digest`": ours("find", "--digest", digest, "--cached", "-r", root),
        "`status --cached`": ours("status", "--cached", "-r", root),
    }
    times = bench.race({**lines, "path": ours("path", ID, "-r", root)}, rounds=5 * bench.rounds)
    for work in lines:
        bench.at_most(f"{work}, 1,000,000 files", times[work], "`path ID`", times["path"], 3)
    refresh = ours("find", name, "-r", root)
    times = bench.race({"ours": refresh, "find": command("find", root, "-name", "inventory.json")})
    bench.at_most("refresh, 100,000 objects", times["ours"], "`find -name`", times["find"], 2)
    bench.memory("refresh, 100,000 objects", refresh, 200)
    bench.remove(drop, root)


def files(bench: Bench) -> None:
    sources = [make_files(bench.folder / f"files-{n}", n, 1024) for n in (20_000, 200_000)]
    roots = [stored(source)[0] for source in sources]
    for work, lines in (
        ("put", [put(source) for source in sources]),
        ("get", [ours("get", ID, "OUT", "-r", root) for root in roots]),
        ("validate", [ours("validate", "-r", root) for root in roots]),
    ):
        times = bench.race({"few": lines[0], "many": lines[1]}, rounds=min(3, bench.rounds))
        bench.at_most(f"{work}, 200,000 files", times["many"], "20,000", times["few"], 12)
        line = lines[1].replace("OUT", str(bench.folder / f"memory-{work}"))
        bench.memory(f"{work}, 200,000 files", line, 500)
    bench.remove(*sources, *roots, *bench.folder.glob("memory-*"))


def huge(bench: Bench) -> None:
    source, root, out = (bench.folder / name for name in ("huge", "huge-root", "huge-out"))
    with source.open("wb") as file:
        file.truncate(10 << 30)
    bench.memory("put, 10 GiB", put(source, root), 100)
    bench.memory("get, 10 GiB", ours("get", ID, out, "-r", root), 100)
    bench.remove(root, out)


def _with_versions(source: Path, count: int) -> tuple[Path, int]:
    """A root with one object of that many versions, and the size of all its inventories."""
    store = Store.create(root := source.with_name(f"versions-{count}"))
    store.put(source, ID)
    for number in range(count - 1):
        store.put(b"%d" % number, ID, name="counter", merge=True)
    return root, sum(path.stat().st_size for path in root.rglob("inventory.json"))


def versions(bench: Bench) -> None:
    source = make_files(bench.folder / "source", 3, 1024)
    (young, _), (middle, less), (old, more) = (_with_versions(source, n) for n in (1, 316, 1000))
    lines = {
        "old": ours("validate", "-r", old),
        "middle": ours("validate", "-r", middle),
        "parse": peer("parse_inventories", old),
    }
    times = bench.race(lines, rounds=min(3, bench.rounds))
    work, smaller = "validate, 1,000 versions", f"316, with 1/{more / less:.1f} of the inventories"
    bench.at_most(work, times["old"], smaller, times["middle"], round(1.2 * more / less, 1))
    bench.at_most(work, times["old"], "only hashing and parsing them", times["parse"], None)
    edit = "echo new NUMBER | " + ours("put", "-", ID, "--name", "counter", "--merge", "-r")
    times = bench.race({"old": f"{edit} {old}", "young": f"{edit} {young}"})
    bench.at_most("one-file edit, 1,000 versions", times["old"], "at v1", times["young"], None)
    bench.remove(source, young, middle, old)


def release(bench: Bench) -> None:
    """Against the first release. The 5% are for the spread between two runs of the same code."""
    earlier = as_first_release(bench)
    for work, files, line, rounds in (
        ("put, 8 x 128 MiB", (8, 128 * MIB), put, 1),
        ("put, 20,000 x 4 KiB", (20_000, 4096), put, 3),
        ("put, 3 x 2 KiB", (3, 2048), put, 5),
        ("ingest, 3,000 objects", (9000, 2048, 3), lambda drop: ingest_line(drop, "OUT"), 1),
    ):
        source = make_files(bench.folder / "source", *files)
        lines = {"now": line(source), "then": earlier + line(source)}
        bench.race(lines, rounds=1)  # compiles the modules
        times = bench.race(lines, rounds=rounds * bench.rounds)
        bench.at_most(work, times["now"], "the first release", times["then"], 1.05)
        bench.remove(source)


def jobs(bench: Bench) -> None:
    """5,000 objects of three 2 KiB files, with the default layout."""
    earlier, drop = as_first_release(bench), make_files(bench.folder / "drop", 15_000, 2048, 3)
    shell(ours("ingest", drop, "--init", "-r", root := bench.folder / "root"))
    for work, line, least in (
        ("ls", ours("ls", "-r", root), 1.5),
        ("validate", ours("validate", "-r", root), 2),
        ("ingest", ours("ingest", drop, "--init", "-r", "OUT"), 1.5),
    ):
        shell(f"{earlier}{ours('--version')}")
        times = bench.race({"now": line, "then": earlier + line})
        work += ", 5,000 objects"
        bench.at_least(work, times["now"], "the first release", times["then"], least)
    times = bench.race({"sync": ours("sync", "OUT", "--init", "-r", root), COPY: copy(root)})
    bench.at_most("first sync, 5,000 objects", times["sync"], COPY, times[COPY], 1.5)
    bench.remove(drop, root)


_AT_SCALE = (ingest, objects, questions, journal, overhead, night, pages, files, huge, versions)
_SMALL = (
    sweep,
    large,
    single,
    small,
    start,
    latency,
    release,
    jobs,
    reads,
    feed,
    formats,
    downloads,
)
_IN_BUCKETS = (s3, rclone, requests, azure, uploads)
SUITES = {suite.__name__: suite for suite in (*_SMALL, *_IN_BUCKETS, *_AT_SCALE)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--objects", type=int, default=100_000, help="for journal, overhead and night"
    )
    parser.add_argument("--plot", metavar="FILE.svg", help="for the ratios of the suite sweep")
    parser.add_argument("--folder", help="on the disk to measure; it needs 30 GB free")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - SUITES.keys():
        parser.error(f"there is no suite {min(unknown)}")
    if arguments.objects < 100:
        parser.error("--objects must be at least 100")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        bench = Bench(Path(folder), arguments.rounds, arguments.plot, arguments.objects)
        for name in arguments.suites or SUITES:
            SUITES[name](bench)
    print(f"\nTargets missed: {bench.missed}")


if __name__ == "__main__":
    main()
