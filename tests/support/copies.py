"""Three copies that are in step, for the tests of what passes between them."""

import shlex

from ocflstore import audit, sync

from .files import cli
from .jobs import fill, run

ONE, TWO = b"a:1 1", b"a:1 2"
"""The bytes of `file1` and `file2` in the object `a:1`."""


class Copy:
    def __init__(self, place):
        self.place, self.store = place, place.create()

    def has(self, data):
        return data in self.place.all_files().values()

    def rot(self, object_id, name="v1/content/file1", data=b"wrong"):
        self.place.write(f"{self.store.path(object_id)}/{name}", data)

    def shards(self):
        return {p: d for p, d in self.place.all_files().items() if p.startswith("ocflstore-rem")}

    def lose_head(self, object_id, previous):
        folder, files = self.store.path(object_id), self.place.all_files()
        self.place.delete(f"{folder}/v{previous + 1}")
        for name in ("inventory.json", "inventory.json.sha512"):
            self.place.write(f"{folder}/{name}", files[f"{folder}/v{previous}/{name}"])


def in_step(*places):
    main, *others = copies = [Copy(place) for place in places]
    fill(main.store, ["a:1"])
    assert all(sync(main.store, other.store).ok for other in others) and audit(main.store).ok
    return copies


def synced(source, target, *ids, **options):
    return run(sync, source.store, target.store, ids or None, **options)


def carried_out(source, target, *ids):
    return synced(source, target, *ids, apply_removals=True)


def codes(item):
    return [finding.code for finding in item.findings]


def follow_advice(item, *options):
    """Run the commands that end an item's warning, as they are printed."""
    text = item.findings[-1].message if item.findings else item.message
    for command in text[text.index("ocflstore ") :].split(" && "):
        _, name, *words = shlex.split(command)
        cli(name, *(options if name != "discard" else ()), *words)
