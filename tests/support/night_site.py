"""An archive with a configuration file, a drop folder and replicas, for running nights."""

import json
import sys

from ocflstore import Store, night, sync

from . import advice
from .files import make_folder, read_folder
from .health import configure

_KEEP_STDIN = ["sh", "-c", 'cat >>"$0"']
if sys.platform == "win32":
    _SCRIPT = "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())"
    _KEEP_STDIN = [sys.executable, "-c", _SCRIPT]


def _table(heading, keys):
    lines = (f"{key} = {json.dumps(x, default=str)}" for key, x in keys.items() if x is not None)
    return "\n".join((heading, *lines, ""))


class Site:
    """The roots `main` and `second`, and any `others`, each of which is a table of settings.

    By default every night checks everything, and a notice is kept for `notices`.
    """

    def __init__(self, folder, ids=(), *, others=None, journal=True, **policy):
        self.folder = folder
        self.drop, self.done, self.receipts = folder / "drop", folder / "done", folder / "receipts"
        self.drop.mkdir()
        self.roots = {name: {"url": folder / name} for name in ("main", "second")} | (others or {})
        self.policies = {name: {} for name in self.roots}
        ends = {name: folder / name for name in ("receipts", "done", "rejected")}
        self.drops = [{"folder": self.drop, **ends}]
        self.set(**{"check_every": "1d", "notify": [*_KEEP_STDIN, folder / "notices"]} | policy)
        self.stores = {
            name: Store.create(f"@{name}", layout="0002", journal=journal, jobs=1)
            for name in self.roots
        }
        self.main, self.second = self.stores["main"], self.stores["second"]
        for name in ids:
            self.main.put(name.encode(), name, name="file")
        if ids:
            for replica in list(self.stores.values())[1:]:
                assert sync(self.main, replica).ok

    def set(self, root="main", **policy):
        self.policies[root] |= policy
        tables = []
        for name, keys in self.roots.items():
            replicas = list(self.roots)[1:] if name == "main" else None
            tables.append(_table(f"[roots.{name}]", keys | {"replicas": replicas}))
            tables.append(_table(f"[roots.{name}.policy]", self.policies[name]))
        tables += (_table("[[roots.main.drops]]", drop) for drop in self.drops)
        configure("\n".join(tables))

    def night(self, **options):
        return night("@main", jobs=1, **options)

    def good_night(self, **options):
        result = self.night(**options)
        assert result.ok and result.verdict == "good", result.text
        return result

    def command(self, *options):
        return advice.invoke("night", "--root", "@main", "--jobs", "1", *options)

    def deliver(self, name, text="Dear Ada"):
        make_folder(self.drop / name, {"letter.txt": text})

    def file(self, root, object_id, name="v1/content/file"):
        return self.folder / root / object_id / name

    def rot(self, root, object_id, name="v1/content/file"):
        file = self.file(root, object_id, name)
        file.write_bytes(b"?" * file.stat().st_size)

    def unmount(self, root):
        """Returns the call that brings it back."""
        place, away = self.folder / root, self.folder / f"{root}-away"
        place.rename(away)
        return lambda: away.rename(place)

    def objects(self, root):
        """Every file of every object."""
        return {p: data for p, data in read_folder(self.folder / root).items() if "/" in p}

    def notices(self):
        file = self.folder / "notices"
        return list(map(json.loads, file.read_text().splitlines())) if file.exists() else []


def step(result, name, place=None):
    found = [x for x in result.steps if x.name == name and place in (None, x.place)]
    assert len(found) == 1, result.text
    return found[0]


def failed(result):
    return [(each.name, each.place) for each in result.steps if not each.ok]


def warned(result):
    return [(each.place, warning.code) for each in result.steps for warning in each.warnings]


def codes(result):
    return {concern.code for concern in result.concerns} - {"too-few-copies"}
