"""Whether time and memory stay in proportion to the files, the objects and the versions."""

import hashlib
import os
from pathlib import Path

from lines import ID, ingest_line, put
from measure import Bench, command, make_files, ours, peer, shell
from ocflstore import Store
from service import settle


def _once(bench: Bench, work: str, noun: str, lines: dict[int, str], most: int | None) -> None:
    """One round of a line at two sizes, which gives both the time and the memory."""
    (few, less), (many, more) = ((count, bench.watch(line)) for count, line in lines.items())
    bench.at_most(f"{work}, {many:,} {noun}", more.times, f"{few:,}", less.times, 12)
    bench.peak(f"{work}, {few:,} {noun}", less.megabytes, None)
    bench.peak(f"{work}, {many:,} {noun}", more.megabytes, most)


def objects(bench: Bench) -> None:
    """`--objects` of one 2 KiB file each, against a tenth as many."""
    roots = {n: bench.folder / f"root-{n}" for n in (bench.objects // 10, bench.objects)}
    drops = {n: make_files(bench.folder / f"drop-{n}", n, 2048, per_folder=1) for n in roots}
    os.environ.update(XDG_CACHE_HOME=str(bench.folder), XDG_STATE_HOME=str(bench.folder))
    for root in roots.values():
        Store.create(root, layout="0003")
    lines = {n: ours("ingest", drops[n], "-r", root) for n, root in roots.items()}
    _once(bench, "ingest", "objects", lines, 200)
    for work in ("ls", "audit"):
        _once(bench, work, "objects", {n: ours(work, "-r", at) for n, at in roots.items()}, 200)
    bench.remove(*drops.values(), *roots.values())


def files(bench: Bench) -> None:
    """`--files` of 1 KiB in one object, against a tenth as many."""
    counts = (bench.files // 10, bench.files)
    sources = {n: make_files(bench.folder / f"files-{n}", n, 1024) for n in counts}
    roots, outs = ({n: bench.folder / f"{x}-{n}" for n in counts} for x in ("root", "out"))
    for work, lines in {
        "put": {n: put(sources[n], roots[n]) for n in counts},
        "get": {n: ours("get", ID, outs[n], "-r", roots[n]) for n in counts},
        "validate": {n: ours("validate", "-r", roots[n]) for n in counts},
    }.items():
        _once(bench, work, "files", lines, 220 * bench.files // 200_000)
    bench.remove(*sources.values(), *roots.values(), *outs.values())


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
    _searches(bench, root, lines["`find --cached NAME`"])
    bench.remove(drop, root)


def _searches(bench: Bench, root: Path, find: str) -> None:
    """Each search is for a new text, since the server keeps its answers."""
    from support.serving import serving

    with serving(root) as server:
        settle(server.url)
        curl = command("curl", "--fail", "--silent", "--noproxy", "*")
        lines = {
            "rare": f"{curl} '{server.url}search?q=77NUMBER'",
            "old": f"{curl} '{server.url}search?q=88NUMBER&old=1'",
            "common": f"{curl} '{server.url}search?q=.bin&skip=NUMBER'",
        }
        times = bench.race({**lines, "find": find})
    for name, work in {
        "rare": "a search on the web for a part of a name",
        "old": "the same, with old versions",
        "common": "the same, for a part of every name",
    }.items():
        work += ", 1,000,000 files"
        bench.at_most(work, times[name], "`find --cached NAME`", times["find"], 100)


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
