"""Large files, small files and small objects on a disk, beside the floors and ocfl-py."""

import sys
from pathlib import Path

from lines import COPY, FLOOR, ID, copy, ingest_line, put, stored
from measure import BIN, MIB, Bench, command, make_files, ours, peer, shell
from ocflstore import Store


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
        bench.at_most(f"{work}, 20,000 x 4 KiB", times[work], COPY, times[COPY], 1.4)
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


def jobs(bench: Bench) -> None:
    """3,000 objects of four 3 kB files, with the layout 0003."""
    drop = make_files(bench.folder / "drop", 12_000, 3000, per_folder=4)
    shell(ingest_line(drop, root := bench.folder / "root"))

    def forget_replicas() -> None:
        """A sync leaves its replica's journal in the root, and the next would not be the first."""
        for segment in root.glob("ocflstore-journal-*"):
            segment.unlink()

    times = bench.race(
        {
            COPY: copy(root),
            "ingest": ingest_line(drop, "OUT"),
            "first sync": "XDG_CACHE_HOME=OUT-cache " + ours("sync", "OUT", "--init", "-r", root),
            "validate": ours("validate", "-r", root),
            FLOOR: peer("floor", root),
            "ls": ours("ls", "-r", root),
            "find": command("find", root, "-name", "inventory.json"),
        },
        before=forget_replicas,
    )
    for work, other, name, most in (
        ("ingest", COPY, "`cp -r` of the root, sync", 1.3),
        ("first sync", COPY, "`cp -r` of the root, sync", 1.5),
        ("validate", FLOOR, FLOOR, None),
        ("ls", "find", "`find -name`", None),
    ):
        bench.at_most(f"{work}, 3,000 objects", times[work], name, times[other], most)
    slow = bench.race({"loop": peer("ocfl_py_loop", drop, "OUT") + " && sync"}, rounds=1)["loop"]
    bench.at_least("ingest, 3,000 objects", times["ingest"], "ocfl-py, once", slow, 3)
    bench.remove(drop, root)
