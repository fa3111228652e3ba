"""Removing files, by name and by bytes, from every version of an object."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from ..model.digests import digest_of
from ..model.errors import PathNotFoundError, UsageError
from ..model.findings import Finding
from ..model.inventory import Inventory
from ..model.paths import ancestors, as_text, base_name, folders_of, stored_spelling
from ..model.removal import Author, disguised
from ..root.holds import require_unheld
from ..root.root import Root
from ..root.version_tree import Content
from ..transfer.pipeline import Pipeline
from . import old_versions, remains
from .clues import Clues
from .facts import StoredFacts
from .opening import opened
from .results import RemovedFile, RewriteResult
from .rewriting import NewHistory, describe_change, digests_of, rewrite


def erase(
    root: Root,
    object_id: str,
    paths: Iterable[str],
    author: Author,
    dry_run: bool,
    pipeline: Pipeline,
) -> RewriteResult:
    with opened(root, object_id, dry_run) as (path, old, transaction):
        require_unheld(root.backend, path, object_id)
        facts = StoredFacts(Content(root, path, old))
        chosen = _Choice(old, paths, facts.others())
        head = chosen.erased()
        doomed = old.places.keys() - head.places.keys()
        head, made, first = facts.cleaned(head, chosen.wanted)
        chosen.untouched = min(chosen.untouched, first)
        sizes = root.backend.sizes(path, doomed)
        clues = Clues(chosen.names(), chosen.digests | _fixity_values(old, doomed))
        if transaction:
            line = author._replace(reason=clues.redact(author.reason)).line(
                "erasure",
                object_id,
                algorithm=old.algorithm,
                material=tuple(sorted(map(disguised, chosen.digests))),
                **describe_change(
                    transaction,
                    head,
                    digests_of(root.backend, path, old.versions[: chosen.untouched]),
                    doomed,
                ),
            )
            rewrite(
                transaction,
                NewHistory(head, head.as_of, chosen.untouched, made=made),
                line,
                pipeline,
            )
    findings = [*remains.in_object(root, path, head, clues, made)]
    findings += remains.in_strays(root, path, (old if dry_run else head).places)
    findings += remains.elsewhere(root, object_id, chosen.digests, save=not dry_run)
    findings += () if dry_run else old_versions.of_files(root, object_id, path, sizes).findings
    if chosen.without_bytes:
        message = (
            "an empty file, a link or a folder has no bytes by which 'ingest' could keep it out, "
            "so remove it from the delivery too; "
            f"there are {len(chosen.without_bytes):,}, such as this"
        )
        findings.append(Finding("not-held-back", "warning", message, chosen.without_bytes[0]))
    size = sum(sizes.values())
    return RewriteResult(
        id=object_id, head=head.head, files=chosen.files, bytes=size, findings=tuple(findings)
    )


def _fixity_values(inventory: Inventory, places: Collection[str]) -> set[str]:
    blocks = (block for name, block in inventory.fixity.items() if name != "size")
    return {
        key.lower()
        for block in blocks
        for key, paths in block.items()
        if paths[:1] and paths[0] in places
    }


class _Choice:
    """Which files go. Empty files share no bytes, so only the named ones of those do."""

    def __init__(
        self, inventory: Inventory, paths: Iterable[str], others: Mapping[str, list[str]]
    ) -> None:
        """`others` has the versions of each preserved link and folder."""
        self._inventory = inventory
        self._empty = digest_of(inventory.algorithm, b"")
        pairs = {pair for name in inventory.versions for pair in inventory.state(name).items()}
        ever = {path for path, _ in pairs}.union(others)
        wanted = {
            stored_spelling(path.removeprefix("./").rstrip("/"), ever)
            for path in map(as_text, paths)
        }
        if not wanted:
            raise UsageError("name at least one file or folder to erase")
        matches = {path: wanted.intersection((path, *ancestors(path))) for path in ever}
        if unmatched := wanted.difference(*matches.values()):
            raise PathNotFoundError(
                f"no version of {inventory.id!r} has {min(unmatched)!r}; nothing was erased"
            )
        self.wanted = wanted
        self._named = {path for path, found in matches.items() if found}
        self.digests = {digest for path, digest in pairs if path in self._named} - {self._empty}
        versions = defaultdict(list)
        for name in inventory.versions:
            for path, digest in inventory.state(name).items():
                if self._is_gone(path, digest):
                    versions[path].append(name)
        occupied = folders_of(versions)
        for path in self._named.intersection(others).difference(versions, occupied):
            versions[path] = others[path]
        self.files = tuple(
            RemovedFile(path, tuple(names), path in self._named)
            for path, names in sorted(versions.items())
        )
        with_bytes = {path for path, digest in pairs if digest in self.digests}
        self.without_bytes = sorted(versions.keys() - with_bytes)
        self.untouched = min(inventory.versions.index(file.versions[0]) for file in self.files)

    def _is_gone(self, path: str, digest: str) -> bool:
        return path in self._named or digest in self.digests

    def names(self) -> set[str]:
        """Those that no file has any more."""
        left = self._inventory.without_files(self._is_gone)
        staying = {path for name in left.versions for path in left.state(name)}
        staying |= {part for path in staying for part in path.split("/")}
        paths = {*self.wanted, *(file.path for file in self.files)}
        return (paths | set(map(base_name, paths))) - staying

    def erased(self) -> Inventory:
        old = self._inventory
        new = old.without_files(self._is_gone)
        places: dict[str, str | None] = {}
        for place, digest in old.places.items():
            logical = place.split("/", 2)[-1]
            if digest in self.digests or (digest == self._empty and logical in self._named):
                places[place] = None
        # Other empty files need one stored under a name of theirs, from their first version on.
        empties = (
            f"{name}/{new.content_directory}/{path}"
            for name in new.versions
            for path, digest in sorted(new.state(name).items())
            if digest == self._empty
        )
        stored = [place for place, digest in old.places.items() if digest == self._empty]
        first = next(empties, None)
        if (
            any(place in places for place in stored)
            or (stored and not first)
            or (first and not stored[0].startswith(first.partition("/")[0] + "/"))
        ):
            places |= dict.fromkeys(stored) | {stored[0]: first}
        touched = (place.partition("/")[0] for pair in places.items() for place in pair if place)
        self.untouched = min(
            [
                self.untouched,
                *(old.versions.index(name) for name in touched if name in old.versions),
            ]
        )
        return new.with_places(places)
