"""What the journal costs: in bytes, files, time and memory."""

import os
import random
import sys
import uuid
from pathlib import Path

from lines import ID, ingest_line
from measure import Bench, command, make_files, ours, shell
from years import age, journal_files

_YEARS = 10
_OPEN = """import sys
from ocflstore import Store
from ocflstore.catalogue.history.journal import Journal
from ocflstore.store.store import context_of
with Journal(context_of(Store.open(sys.argv[1])).root) as journal:
    assert journal.history.line("scan")"""


def journal(bench: Bench) -> None:
    """Its size over the years, a new index, and `status --cached`."""
    home = new_home(bench)
    _years(bench)
    _three_copies(bench)
    bench.remove(home)


def new_home(bench: Bench) -> Path:
    home = bench.folder / "home"
    os.environ.update(XDG_CACHE_HOME=str(home), XDG_STATE_HOME=str(home))
    return home


def _drop(bench: Bench, count: int) -> Path:
    """A folder of one 2 KiB file for each object, named by its id."""
    drop, chance = make_files(bench.folder / "drop", count, 2048, per_folder=1), random.Random(1)
    for folder in sorted(drop.iterdir()):
        folder.rename(drop / uuid.UUID(int=chance.getrandbits(128), version=4).urn)
    return drop


def new_root(bench: Bench, count: int, name: str = "root") -> Path:
    shell(ingest_line(drop := _drop(bench, count), root := bench.folder / name))
    bench.remove(drop)
    return root


def _indexes() -> list[Path]:
    return list(Path(os.environ["XDG_CACHE_HOME"]).rglob("*-journal-*.db"))


def _delete_indexes() -> None:
    for file in _indexes():
        file.unlink()


def _open_journal(root: Path) -> str:
    return command(sys.executable, "-P", "-c", _OPEN, root)


def _years(bench: Bench) -> None:
    count = bench.objects
    bench.remove(_audited(bench, count // 10))
    root = _audited(bench, count)
    _status(bench, root)
    _new_index(bench, root, "after one audit")
    aged, work = age([root], _YEARS), f"{count:,} objects, {_YEARS} years"
    size = sum((root / name).stat().st_size for name in journal_files(root))
    bench.figure(f"bytes of journal a check, {work}", size / aged.checks, 100)
    bench.figure(f"most files of the journal, {work}", aged.most_files, 60)
    _new_index(bench, root, f"after {_YEARS} years")
    bench.memory(f"new index, {work}", _open_journal(root), 200, before=_delete_indexes)
    (index,) = _indexes()
    bench.figure("bytes an object in a new index", index.stat().st_size / count, None)
    bench.remove(root)


def _audited(bench: Bench, count: int) -> Path:
    """A new root, for which each kind of work has been done once to measure its memory."""
    root, objects = new_root(bench, count, f"root-{count}"), f"{count:,} objects"
    bench.memory(f"first audit, {objects}", ours("audit", "-r", root), 200)
    if count == bench.objects:
        (index,) = _indexes()
        bench.figure(
            "bytes an object in the index after a first audit", index.stat().st_size / count, None
        )
    bench.memory(f"first `status`, {objects}", ours("status", "-r", root), 200)
    bench.memory(f"new index, {objects}", _open_journal(root), 200, before=_delete_indexes)
    _delete_indexes()
    return root


def _status(bench: Bench, root: Path) -> None:
    status, path = ours("status", "--cached", "-r", root), ours("path", ID, "-r", root)
    one, objects = ours("audit", "--no-scan", "--max-bytes", 1, "-r", root), bench.objects
    shell(status)
    lines = {"audit": one, "first": status, "path": path}
    times = bench.race(lines, rounds=min(3, bench.rounds))
    work = f"first `status --cached` after an audit, {objects:,} objects"
    bench.at_most(work, times["first"], "`path ID`", times["path"], None)
    times = bench.race({"status": status, "path": path}, rounds=5 * bench.rounds)
    work = f"`status --cached`, {objects:,} objects"
    bench.at_most(work, times["status"], "`path ID`", times["path"], 2)


def _new_index(bench: Bench, root: Path, when: str) -> None:
    lines = {"index": _open_journal(root), "ls": ours("ls", "-r", root)}
    times = bench.race(lines, rounds=min(3, bench.rounds), before=_delete_indexes)
    work = f"new index {when}, {bench.objects:,} objects"
    bench.at_most(work, times["index"], "`ls`", times["ls"], 2)


def _three_copies(bench: Bench) -> None:
    """Fewer objects and nights, since the number of files is at its limit within weeks."""
    roots = [new_root(bench, count := bench.objects // 100)]
    for name in ("second", "third"):
        shell(ours("sync", replica := bench.folder / name, "--init", "-r", roots[0]))
        roots.append(replica)
    for root in roots:
        shell(ours("audit", "-r", root))
    work = f"most files of the journal, 3 copies of {count:,} objects, 1 year"
    bench.figure(work, age(roots, 1).most_files, 60)
    bench.remove(*roots)
