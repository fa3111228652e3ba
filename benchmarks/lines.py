"""The command lines that several suites time."""

import sys
from pathlib import Path

from measure import command, ours, shell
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


def ingest_line(drop: Path, root: Path | str) -> str:
    return f"{ours('init', '--layout', '0003', '-r', root)} && {ours('ingest', drop, '-r', root)}"
