"""`--reseal`: the head's bags follow a change, in the same version."""

from collections.abc import Collection, Mapping
from functools import partial

from ..model import limits
from ..model.digests import CORE_ALGORITHMS, Digests, digest_of
from ..model.errors import RefusedError
from ..model.findings import Finding, passes
from ..model.inventory import State
from ..model.paths import ancestors, base_name, is_within, join, parent
from ..packages.bagit.names import DECLARATION, describes_payload
from ..packages.bagit.reseal import Seal, algorithms_of
from ..packages.policy import Policy
from ..packages.search import in_folder
from ..root.version_tree import VersionTree
from ..transfer.pipeline import Pipeline
from ..transfer.trees.stream import Spool
from ..transfer.trees.tree import Tree, View, inside
from .next_version import NextVersion


class _Digested(View):
    def __init__(self, places: Mapping[str, tuple[Tree, str]], digests: dict[str, Digests]) -> None:
        super().__init__(places)
        self._digests = digests

    def known_digests(self, path: str) -> Digests:
        return {**self._digests.get(path, {}), **super().known_digests(path)}


class Resealing:
    def __init__(self, version: NextVersion, kept: State, new: Tree, pipeline: Pipeline) -> None:
        """The next version has the head's content under the paths of `kept`, and `new`."""
        self._version = version
        self._new = new
        self._pipeline = pipeline
        self._head = head = version.head_tree()
        self._kept = VersionTree(head.content, kept).without_facts()
        bags = [parent(path) for path in head.state if base_name(path) == DECLARATION]
        if not bags:
            raise RefusedError(
                f"{version.base.id!r} holds no unpacked bag, so there is nothing to reseal; "
                "a bag in an archive must first be put with --unpack"
            )
        paths = kept.keys() | new.files.keys()
        self._algorithms = {bag: set[str]() for bag in bags if join(bag, DECLARATION) in paths}
        seals = [
            p for p in paths if describes_payload(base_name(p)) and parent(p) in self._algorithms
        ]
        for path in seals:
            self._algorithms[parent(path)] |= algorithms_of([base_name(path)])
        self.not_copied = new.files.keys() & seals
        """Files of `new` that are not copied, because they may have to be written anew."""
        self.to_copy = View(
            {path: (new, path) for path in new.files if path not in self.not_copied}
        )
        self.fixity = set(CORE_ALGORITHMS) & set().union(*self._algorithms.values())
        self._stated: dict[str, Digests] = {}
        self._unvouched: set[str] = set()
        self.rewritten: set[str] = set()
        self.findings: list[Finding] = []

    def wanted(self) -> dict[str, Collection[str]]:
        """By path, the algorithms of the bags that it is in."""
        return {
            path: set().union(*(self._algorithms.get(top, ()) for top in ("", *ancestors(path))))
            for path in self.to_copy.files
        }

    def apply(self) -> Tree:
        """After the copy, stage the new tag files. Returns all the files of the new version."""
        copier = self._version.copier
        algorithm = self._version.base.algorithm
        places: dict[str, tuple[Tree, str]] = {p: (self._kept, p) for p in self._kept.state}
        places |= {path: (self._new, path) for path in self._new.files}
        digests = {path: dict(copier.digests(path)) for path in copier.state}
        state = self._kept.state | copier.state
        written = Spool()

        def write(path: str, data: bytes) -> None:
            written.add(path, [data])
            places[path] = written, path
            state[path] = digest_of(algorithm, data)

        for path in self._new.in_order(self.not_copied):
            write(path, self._new.read(path, limits.METADATA_BYTES))
        # A bag in another's payload comes first, since the outer manifests list its tag files.
        for folder in sorted(self._algorithms, key=len, reverse=True):
            changes = state.items() ^ self._head.state.items()
            if any(is_within(path, folder) for path, _ in changes):
                seal = self._seal(folder, _Digested(places, digests), state)
                for path, stated in seal.digests.items():
                    digests[join(folder, path)] = stated | digests.get(join(folder, path), {})
                for path, data in seal.written.items():
                    write(join(folder, path), data)
                    self.rewritten.add(join(folder, path))
                    digests.pop(join(folder, path), None)
                self._check(folder, _Digested(places, digests))
        self._warn_of_unvouched(digests)
        for path in written.files:
            copier.add(path, written.whole(path))
        return _Digested(places, digests)

    def _seal(self, folder: str, after: Tree, state: State) -> Seal:
        old, new = inside(self._head, folder), inside(after, folder)
        before = self._head.state
        of_empty_file = digest_of(self._version.base.algorithm, b"")
        left = (p for p in old.files if state.get(join(folder, p)) != before[join(folder, p)])
        moved = {before[join(folder, path)]: path for path in left}
        origins = {}
        for path in new.files:
            digest = state[whole := join(folder, path)]
            if before.get(whole) == digest:
                origins[path] = path
            elif digest in moved:
                origins[path] = moved[digest]
            if not new.files[path] and digest != of_empty_file:
                raise self._head.content.damaged(whole, "is lost, so its size is unknown")
        stored = self._version.base.content
        edited = {p for p in new.files if join(folder, p) in self.not_copied}
        edited = {path for path in edited if state[join(folder, path)] not in stored}
        seal = Seal(old, new, origins, partial(self._pipeline.digest_tree, new), edited)
        seal.apply()
        self._stated |= {digest: seal.stated(path) for digest, path in moved.items()}
        self._unvouched.update(join(folder, path) for path in seal.unvouched)
        return seal

    def _warn_of_unvouched(self, digests: dict[str, Digests]) -> None:
        """A file that has moved to another bag may have failed the manifest of the first."""
        for path, digest in self._kept.state.items():
            if path in digests and path not in self._head.state:
                was, now = self._stated.get(digest, {}), digests[path]
                if any(was[name] != now[name] for name in was.keys() & now.keys()):
                    self._unvouched.add(path)
        message = "the manifests did not list this file, or it failed them; now they vouch for it"
        self.findings += (
            Finding("newly-sealed", "warning", message, path) for path in sorted(self._unvouched)
        )

    def _check(self, folder: str, after: Tree) -> None:
        bag = in_folder(after, folder, "bagit", stored=True)
        bag.hold_to(Policy(allow_remote=True))
        bag.judge(bag.tree.known_digests)
        if not passes(bag.findings):
            first = next(item for item in bag.findings if item.severity == "error")
            message = f"resealing does not mend this bag's other faults, such as: {first}"
            self.findings.append(Finding("still-invalid", "warning", message, folder or None))
