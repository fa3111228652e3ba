"""The command lines that several suites time."""

import shlex
import sys
from pathlib import Path

from measure import Bench, command, ours, shell
from ocflstore import Store

sys.path.append(str(Path(__file__).parents[1] / "tests"))

ID = "urn:example:1"
FLOOR, COPY = "hash floor", "`cp -r`, sync"


def put(source: Path, root: object = "OUT") -> str:
    return ours("put", source, ID, "--init", "-r", root)


def stored(source: Path) -> tuple[Path, Path]:
    """A root that holds the source, and the object's folder."""
    root = source.with_name(source.name + "-root")
    shell(put(source, root))
    return root, root / Store.open(root).path(ID)


def copy(source: Path) -> str:
    return command("cp", "-r", source, "OUT") + " && sync"


def as_first_release(bench: Bench) -> str:
    from support.release import FIRST

    return as_release(bench, FIRST)


def as_release(bench: Bench, commit: str) -> str:
    """What goes before a command line, for the code of that commit to run it."""
    from support.release import release

    if not (environment := release(commit, bench.folder / f"release-{commit}")):
        sys.exit("a comparison with earlier code needs the repository's history")
    return f"export PYTHONPATH={shlex.quote(environment['PYTHONPATH'])}; "


def ingest_line(drop: Path, root: Path | str) -> str:
    return f"{ours('init', '--layout', '0003', '-r', root)} && {ours('ingest', drop, '-r', root)}"
