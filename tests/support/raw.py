"""What a root holds, read from its bytes with nothing but json and hashlib."""

import hashlib
import json
import re
from functools import lru_cache
from typing import NamedTuple

FACTS = ".ocflstore-files.jsonl"
_IN_OBJECT = re.compile(r"(.+?)/(0=ocfl_object_1\.\d|inventory\.json[.\w]*|(v\d+|extensions)/.+)")


class RawObject(NamedTuple):
    folder: str
    files: dict

    def inventory(self, folder=""):
        """The one in that folder of the object, if it matches its sidecar."""
        name = f"{folder}/inventory.json".lstrip("/")
        for algorithm in ("sha512", "sha256"):
            stated = self.files.get(f"{name}.{algorithm}", b"").split()[:1]
            if name in self.files and [_digest(algorithm, self.files[name]).encode()] == stated:
                return json.loads(self.files[name])
        return None

    @property
    def id(self):
        folders = ["", *sorted({name.partition("/")[0] for name in self.files if "/" in name})]
        return next((found["id"] for found in map(self.inventory, folders) if found), None)

    @property
    def history(self):
        """The versions' messages; none if the root inventory is damaged."""
        versions = (self.inventory() or {}).get("versions", {})
        return [versions[f"v{number}"]["message"] for number in range(1, len(versions) + 1)]

    def stored(self, number):
        """By logical path, the bytes of a version as they lie there; None for what is lost."""
        inventory = self.inventory()
        return {
            path: self.files.get(inventory["manifest"][digest][0])
            for digest, paths in inventory["versions"][f"v{number}"]["state"].items()
            for path in paths
            if path != FACTS
        }

    def content_size(self):
        paths = (path for listed in self.inventory()["manifest"].values() for path in listed)
        return sum(len(self.files.get(path, b"")) for path in paths)

    def sound_content(self):
        inventory = self.inventory() or {"manifest": {}}
        return {
            digest
            for digest, (path,) in inventory["manifest"].items()
            if path in self.files
            and _digest(inventory["digestAlgorithm"], self.files[path]) == digest
        }

    def is_sound(self):
        inventory = self.inventory()
        if inventory is None or self.sound_content() != inventory["manifest"].keys():
            return False
        with_inventory = [v for v in inventory["versions"] if f"{v}/inventory.json" in self.files]
        declared = [data for name, data in self.files.items() if name.startswith("0=")]
        is_declared = declared in ([b"ocfl_object_1.0\n"], [b"ocfl_object_1.1\n"])
        return is_declared and all(map(self.inventory, with_inventory))


@lru_cache(64)
def _digest(algorithm, data):
    return hashlib.new(algorithm, data).hexdigest()


def raw_objects(files):
    folders = {}
    for path, data in files.items():
        if not path.startswith("extensions/") and (match := _IN_OBJECT.fullmatch(path)):
            folders.setdefault(match[1], {})[match[2]] = data
    return [RawObject(folder, found) for folder, found in sorted(folders.items())]
