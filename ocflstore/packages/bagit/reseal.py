"""Bringing a changed bag's tag files up to date, in its own version, encoding and algorithms."""

import re
from collections.abc import Callable, Collection, Mapping

from ...model import limits
from ...model.digests import Digests, digest_of
from ...model.display import size
from ...model.errors import InvalidPackageError, RefusedError
from ...model.findings import Finding
from ...model.text import evident_encoding
from ...transfer.trees.tree import Tree
from ..layer import Layer, algorithm_named
from .names import FETCH, MANIFEST_NAME, is_payload
from .rules import BagRules
from .tagfiles import TagFiles, manifest_text

Compute = Callable[[Mapping[str, Collection[str]]], Mapping[str, Digests]]
"""Gives the digests that are wanted of each path."""


def algorithms_of(names: Collection[str]) -> set[str]:
    matches = filter(None, map(MANIFEST_NAME.fullmatch, names))
    return set(filter(None, (algorithm_named(match[2]) for match in matches)))


def _algorithm(manifest: str) -> str:
    spelling = manifest.partition("manifest-")[2].removesuffix(".txt")
    return algorithm_named(spelling) or spelling


def _rules_applied_to(bag: Tree) -> BagRules:
    rules = BagRules(Layer("bagit", bag, "", stored=True))
    rules.apply()
    return rules


def _oxum(tree: Tree) -> tuple[int, int]:
    sizes = [size or 0 for path, size in tree.files.items() if is_payload(path)]
    return sum(sizes), len(sizes)


class Seal:
    """A file that stays keeps the digest that its maker stated, so that no damage is sealed in."""

    def __init__(
        self,
        old: Tree,
        new: Tree,
        origins: Mapping[str, str],
        compute: Compute,
        edited: Collection[str],
    ) -> None:
        """`origins` has, for a path of the new bag, the one that its bytes had in the old.

        The `edited` tag files were supplied with this change, so the files must match them.
        """
        self._old, self._new = old, new
        self._origins = origins
        self._compute = compute
        self._edited = edited
        self._rules = _rules_applied_to(old)
        self._tags = TagFiles(Layer("bagit", new, "", stored=True))
        self.written: dict[str, bytes] = {}
        self.digests: dict[str, Digests] = {}
        """What the manifests now state."""
        self.unvouched: set[str] = set()
        """Files that the old manifests did not vouch for, and the new ones do."""

    def stated(self, path: str) -> Digests:
        """What the old manifests say of a path of the old bag."""
        return {
            _algorithm(name): listed[path]
            for name, listed in self._rules.listings.items()
            if path in listed
        }

    def apply(self) -> None:
        matches = list(filter(None, map(MANIFEST_NAME.fullmatch, self._new.files)))
        matches = [m for m in matches if algorithm_named(m[2]) or m[0] in self._rules.listings]
        self._check_stated_digests()
        self._write_fetch_list()
        self._write_info()
        payload = list(filter(is_payload, self._new.files))
        self._write_manifests({m[0]: m[2] for m in matches if not m[1]}, payload)
        tags = [p for p in self._new.files if not (is_payload(p) or p.startswith("tagmanifest-"))]
        self._write_manifests({m[0]: m[2] for m in matches if m[1]}, tags)
        self._note_unvouched(payload)

    def _check_stated_digests(self) -> None:
        """A file that was listed before it came, or that a new manifest lists, must match."""
        old = self._rules.listings
        claims = [
            (name, path, digest)
            for name, listed in old.items()
            for path, digest in listed.items()
            if path not in self._old.files and path in self._new.files and name not in self._edited
        ]
        if self._edited:
            claims += [
                (name, path, digest)
                for name, listed in _rules_applied_to(self._new).listings.items()
                if name in self._edited
                for path, digest in listed.items()
                if is_payload(path) and old.get(name, {}).get(path) != digest
            ]
        claims = [claim for claim in claims if algorithm_named(_algorithm(claim[0]))]
        wanted: dict[str, set[str]] = {}
        for name, path, _ in claims:
            wanted.setdefault(path, set()).add(_algorithm(name))
        found = self._compute(
            {path: wanted[path] for path in wanted.keys() & self._new.files.keys()}
        )
        faults = [
            Finding("BAG-16", "error", f"this file is missing, or not as {name} says", path)
            for name, path, digest in claims
            if found.get(path, {}).get(_algorithm(name)) != digest and not self._is_remote(path)
        ]
        if faults:
            message = "resealing would hide that these files are not as listed; nothing was stored"
            raise InvalidPackageError(message, faults)

    def _is_remote(self, path: str) -> bool:
        return path in self._rules.to_fetch and self._is_absent(path)

    def _note_unvouched(self, payload: list[str]) -> None:
        origins = self._origins
        self.unvouched = {p for p in payload if p in origins and not self.stated(origins[p])}
        for path in self.written.keys() & self._old.files.keys():
            stated = {
                name: value for name, value in self.stated(path).items() if algorithm_named(name)
            }
            data = self._old.read(path, limits.METADATA_BYTES) if stated else b""
            if any(digest_of(name, data) != value for name, value in stated.items()):
                self.unvouched.add(path)

    def _stays(self, path: str) -> bool:
        return self._origins.get(path) == path and path not in self.written

    def _is_absent(self, path: str) -> bool:
        """Whether a listed file was missing before this change, and still is."""
        return path not in self._old.files and path not in self._new.files

    def _write_fetch_list(self) -> None:
        """A URL no longer leads to a file that has been changed, moved or removed."""
        paths = self._rules.fetch_lines
        stale = {
            n for n, path in paths.items() if path in self._old.files and not self._stays(path)
        }
        if stale and self._stays(FETCH):
            lines = (line for number, line in self._tags.lines(FETCH) if number not in stale)
            self.written[FETCH] = self._encoded("".join(f"{line}\n" for line in lines), FETCH)

    def _write_info(self) -> None:
        """Update Payload-Oxum and Bag-Size. All else in the file stays, byte for byte."""
        name = self._tags.info_file
        if name not in self._new.files:
            return
        data = self._new.read(name, limits.METADATA_BYTES)
        encoding = evident_encoding(data) or "latin-1"
        text = before = data.decode(encoding, "replace")
        now, was = _oxum(self._new), _oxum(self._old)
        amount, files = now
        if remote := [n for path, n in self._rules.to_fetch.items() if self._is_absent(path)]:
            stated = self._rules.oxum
            amount += stated[0] - was[0] if stated else sum(filter(None, remote))
            files += len(remote)
        values = {"Payload-Oxum": f"{amount}.{files}"}
        if now != was or not self._stays(name):
            values["Bag-Size"] = size(amount)
        for label, value in values.items():
            line = rf"(?i)((?:\A|[\r\n]){label}[ \t]*:[ \t]*)(?:[^\r\n]*[^\s])?"
            text = re.sub(line, rf"\g<1>{value}", text)
        if text != before:
            self.written[name] = text.encode(encoding)

    def _write_manifests(self, spellings: dict[str, str], paths: list[str]) -> None:
        entries = {name: self._known(name, spelling, paths) for name, spelling in spellings.items()}
        wanted: dict[str, set[str]] = {}
        for name, known in entries.items():
            for path in (path for path in paths if path not in known):
                if (algorithm := algorithm_named(spellings[name])) is None:
                    message = f"{name} cannot be resealed, because its algorithm is unknown"
                    raise RefusedError(f"{message}; remove that file too")
                wanted.setdefault(path, set()).add(algorithm)
        computed = self._compute(wanted)
        for name, known in entries.items():
            algorithm = _algorithm(name)
            known |= {path: computed[path][algorithm] for path in paths if path not in known}
            for path, digest in known.items():
                self.digests.setdefault(path, {})[algorithm] = digest
            if known != self._rules.listings.get(name) or not self._stays(name):
                text = manifest_text(dict(sorted(known.items())), self._tags.is_rfc)
                self.written[name] = self._encoded(text, name)

    def _known(self, name: str, spelling: str, paths: list[str]) -> dict[str, str]:
        """The digests for a new manifest that can be had without reading a file."""
        listed = self._rules.listings.get(name, {})
        algorithm = algorithm_named(spelling)
        known = {path: digest for path, digest in listed.items() if self._is_absent(path)}
        for path in paths:
            if path not in self.written and self._origins.get(path) in listed:
                known[path] = listed[self._origins[path]]
            elif path in self.written and algorithm:
                known[path] = digest_of(algorithm, self.written[path])
        return known

    def _encoded(self, text: str, name: str) -> bytes:
        try:
            return text.encode(self._tags.encoding)
        except UnicodeEncodeError as error:
            raise RefusedError(
                f"{name} cannot be resealed: the bag's encoding, {self._tags.encoding}, has no "
                f"{error.object[error.start]!r}; give the file another name"
            ) from None
