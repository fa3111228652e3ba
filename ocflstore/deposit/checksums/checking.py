"""Holding a source against the checksums that its sender has stated."""

import os
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property

from ...model.digests import Digests
from ...model.display import count, few
from ...model.errors import RefusedError
from ...model.findings import Finding, UrgentFinding, passes
from ...model.paths import base_name
from ...model.results import ChecksumCheck
from ...transfer.pipeline import Pipeline
from ...transfer.trees.sources import OpenSource
from .claims import Claims, Resolver
from .lists import ChecksumList, read_checksums
from .names import subject_of, suggests_checksums
from .search import lists_in
from .verdict import ChecksumVerdict

DigestsOf = Callable[[str], Digests]
_MISSING = "checksum-missing"


class Checksums(ABC):
    """All that is stated about the files that are to be stored."""

    wanted: dict[str, set[str]]
    """For each of those files' paths, the algorithms in which its digest is stated."""

    @property
    def algorithms(self) -> Collection[str]:
        """Those whose digests go into the fixity block."""
        return set().union(*self.wanted.values())

    def is_hopeless(self, strict: bool) -> bool:
        """Whether it is refused whatever the digests are, so that nothing need be staged."""
        return False

    @abstractmethod
    def judge(
        self, digests: DigestsOf, strict: bool, kept: Collection[str] = ()
    ) -> ChecksumVerdict:
        """Raises with every finding, or returns the warnings. `kept` are files of a merged head."""


class NamedList(Checksums):
    """The list that the user has named is taken at its word, and is expected to be complete."""

    def __init__(
        self, file: str | os.PathLike[str], source: OpenSource, resolver: Resolver
    ) -> None:
        self._own = own = resolver.of_named_list(read_checksums(file), source.is_file)
        self.wanted = own.wanted
        self._findings = own.findings + [
            Finding("checksum-unlisted", "warning", "the list has no checksum for this file", path)
            for path in sorted(own.tree.files.keys() - own.stated.keys())
            if not resolver.is_file_itself(path, own.list.name)
        ]

    def is_hopeless(self, strict: bool) -> bool:
        return not passes(self._findings, strict)

    def judge(
        self, digests: DigestsOf, strict: bool, kept: Collection[str] = ()
    ) -> ChecksumVerdict:
        findings = [*self._own.mismatches(digests), *self._findings]
        if not passes(findings, strict):
            raise _refusal(self._own.list.name, findings)
        return ChecksumVerdict(findings, _checks([self._own], findings))


class FoundLists(Checksums):
    """What was only found may be about something else, and must first prove to be a list."""

    def __init__(
        self,
        source: OpenSource,
        resolver: Resolver,
        beside: Iterable[ChecksumList],
        pipeline: Pipeline,
        *,
        refuses: bool,
    ) -> None:
        self._refuses = refuses
        self._pipeline = pipeline
        self._members = members = resolver.tree
        is_as_listed = members is source.tree
        # Files that were named one by one are stored whole, and nothing is looked for in them.
        is_searched = not (is_as_listed and (source.is_file or source.is_list))
        searched = source.unfiltered if is_as_listed and source.unfiltered else members
        inside = lists_in(searched, pipeline) if is_searched else []
        self._claims = [resolver.of_list_inside(each) for each in inside]
        self._claims += (_of_list_beside(each, source, resolver) for each in beside)
        self.wanted = _wanted(each for each in self._claims if each.tree is members)

    @property
    def algorithms(self) -> Collection[str]:
        # Nobody has asked for these, so the inventory stays as it would be without them.
        return super().algorithms if self._refuses else ()

    def judge(
        self, digests: DigestsOf, strict: bool, kept: Collection[str] = ()
    ) -> ChecksumVerdict:
        used, doubts = self._compare(digests, kept)
        findings = [finding for own in used.values() for finding in own]
        if not self._refuses:
            findings = [_as_warning(finding) for finding in findings]
        elif contradicted := [claims.list.name for claims, own in used.items() if not passes(own)]:
            raise _refusal(few(contradicted), findings)
        else:
            findings += self._about_unchecked(used)
        return ChecksumVerdict(findings, _checks(used, findings), doubts)

    def _compare(
        self, digests: DigestsOf, kept: Collection[str]
    ) -> tuple[dict[Claims, list[Finding]], list[Finding]]:
        """The findings of each list that applies to the source, and the doubts about the rest."""
        used = {}
        doubts: list[Finding] = []
        for claims in self._claims:
            mismatches = list(claims.mismatches(self._digests_for(claims, digests)))
            others = [_unless_kept(finding, kept) for finding in claims.findings]
            if self._shows_a_loss(claims) or _is_about_the_source(claims, mismatches):
                used[claims] = [*mismatches, *others, *_about_bad_lines(claims)]
            elif not others or any(item.code == _MISSING for item in others):
                doubts += _about_unused(claims, is_urgent=self._refuses or bool(mismatches))
        return used, doubts

    def _shows_a_loss(self, claims: Claims) -> bool:
        """A list whose files are all absent may be all that has arrived of them."""
        is_orphaned_sidecar = self._has_sidecars and _is_named_for_missing_file(claims)
        return is_orphaned_sidecar or (self._has_only_lists and bool(claims.findings))

    @cached_property
    def _has_sidecars(self) -> bool:
        return any(each.list.subject for each in self._claims)

    @cached_property
    def _has_only_lists(self) -> bool:
        return self._members.files.keys() <= {each.list.name for each in self._claims}

    def _digests_for(self, claims: Claims, of_members: DigestsOf) -> DigestsOf:
        if claims.tree is self._members:
            return of_members
        # An archive's own bytes are not what the unpacking has read.
        return self._pipeline.digest_tree(claims.tree, claims.wanted).__getitem__

    def _about_unchecked(self, used: Collection[Claims]) -> Iterator[Finding]:
        if not any(each.stated for each in used):
            message = "no checksums of the sender's were found, other than a package's own"
            yield Finding("checksum-none", "warning", message)
        elif all(each.tree is self._members or not each.stated for each in used):
            checked = set().union(*(each.stated for each in used))
            rest = self._members.files.keys() - checked - {each.list.name for each in used}
            if rest:
                message = f"no list has a checksum for {count(len(rest), 'file')}, such as this"
                yield Finding("checksum-unlisted", "note", message, min(rest))


def _of_list_beside(listed: ChecksumList, source: OpenSource, resolver: Resolver) -> Claims:
    if listed.subject is None:
        return resolver.of_list_beside(listed)
    files = source.packed or source.tree
    path = min(files.files) if len(files.files) == 1 else listed.subject
    return Resolver(files, lambda path: False).of_sidecar(listed, path)


def _wanted(claims: Iterable[Claims]) -> dict[str, set[str]]:
    wanted: dict[str, set[str]] = defaultdict(set)
    for each in claims:
        for path, algorithms in each.wanted.items():
            wanted[path] |= algorithms
    return dict(wanted)


def _is_about_the_source(claims: Claims, mismatches: list[Finding]) -> bool:
    """A list of other files may share a name or two with the source, but not their bytes."""
    listed = claims.list
    if listed.subject or claims.stated.keys() - {item.path for item in mismatches}:
        return True
    missing = sum(item.code == _MISSING for item in claims.findings)
    is_declared = suggests_checksums(base_name(listed.name)) or not listed.is_guess
    return is_declared and bool(claims.stated) and len(claims.stated) >= missing


def _is_named_for_missing_file(claims: Claims) -> bool:
    subject = subject_of(claims.list.name)
    paths = [item.path or "" for item in claims.findings]
    return len(paths) == 1 and subject in (paths[0], os.path.splitext(paths[0])[0])


def _as_warning(finding: Finding) -> Finding:
    return finding._replace(severity="warning") if finding.severity == "error" else finding


def _unless_kept(finding: Finding, kept: Collection[str]) -> Finding:
    if finding.code != _MISSING or finding.path not in kept:
        return finding
    message = "this is listed, but only the object's head has it, and it was not checked"
    return Finding("checksum-skipped", "warning", message, finding.path)


def _about_bad_lines(claims: Claims) -> Iterator[Finding]:
    listed = claims.list
    if garbled := [line.reason for line in listed.bad_lines if line.is_garbled]:
        message = f"{count(len(garbled), 'line')} of this list could not be checked: {garbled[0]}"
        yield Finding("checksum-garbled", "warning", message, listed.name)
    elif not listed.rows:
        yield Finding("checksum-unused", "warning", "this sidecar has no checksum", listed.name)


def _about_unused(claims: Claims, *, is_urgent: bool) -> Iterator[Finding]:
    listed = claims.list
    if not suggests_checksums(base_name(listed.name)):
        return
    if listed.rows:
        reason = "names files that the source lacks, and none that agrees"
    elif listed.bad_lines:
        reason = f"is unusable: {listed.bad_lines[0].reason}"
    elif subject_of(listed.name) is not None:
        reason = "has no checksums"
    else:
        return
    message = f"nothing was checked against this list, which {reason}"
    kind = UrgentFinding if is_urgent and listed.rows else Finding
    yield kind("checksum-unused", "warning", message, listed.name)


def _checks(used: Iterable[Claims], findings: list[Finding]) -> list[ChecksumCheck]:
    """Sidecars may be thousands, so all that have one ending count as one list."""
    different = {item.path for item in findings if item.code == "checksum-mismatch"}
    groups: dict[str, list[Claims]] = defaultdict(list)
    for claims in (each for each in used if each.stated):
        name = claims.list.name
        stem = subject_of(name) if claims.list.subject else None
        groups[f"*{name[len(stem) :]}" if stem else name].append(claims)
    checks = []
    for name, group in groups.items():
        wanted = _wanted(group)
        checks.append(
            ChecksumCheck(
                list=name if len(group) > 1 else group[0].list.name,
                algorithms=tuple(sorted(set().union(*wanted.values()))),
                files=len(wanted),
                different=len(different.intersection(wanted)),
            )
        )
    return checks


def _refusal(lists: str, findings: list[Finding]) -> RefusedError:
    codes = Counter(code for code, _ in {(item.code, item.path) for item in findings})
    words = {"mismatch": "different", "missing": "missing", "unlisted": "unlisted"}
    counts = ((codes[f"checksum-{code}"], word) for code, word in words.items())
    tally = ", ".join(f"{count(number, 'file')} {word}" for number, word in counts if number)
    message = f"the source does not match {lists} ({tally}), so nothing was stored"
    return RefusedError(message, findings=findings)
