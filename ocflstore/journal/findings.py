"""The findings that only an audit makes, and how the journal keeps any finding without names."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from ..backends.base import Backend
from ..model.digests import digest_of
from ..model.errors import OcflStoreError
from ..model.findings import Finding
from ..model.paths import join
from ..root.inventories import read_unverified
from ..validation.fixity import MISSING
from ..validation.objects import LATER
from ..validation.report import UNCHECKED, UncheckedFinding

VANISHED = "object-vanished"
WENT_BACK = "version-lost"
REWRITTEN = "history-rewritten"
REMOVAL_UNDONE = "removal-undone"
DRAFT_LOST = "draft-lost"
RESIZED = "size-changed"
JOURNAL_DAMAGED = "journal-damaged"
RECORD_DAMAGED = "record-damaged"
RECORD_LOST = "record-lost"
LOSSES = (VANISHED, WENT_BACK, REWRITTEN, DRAFT_LOST)

_WORDS = {
    VANISHED: "the journal knows this object, and it is gone",
    WENT_BACK: "the object has fewer versions than it had",
    REWRITTEN: "the object's history is not the one that the journal knows",
    REMOVAL_UNDONE: (
        "it has what went with a removal; remove it again, or name it to 'repair' to keep it"
    ),
    DRAFT_LOST: "the object's draft is gone, and was neither committed nor discarded",
    RESIZED: "its archived content has changed its size",
    JOURNAL_DAMAGED: "this part of the journal is damaged or gone",
    RECORD_DAMAGED: "a line of the removal record is damaged",
    RECORD_LOST: "the removal record has lost lines",
    LATER: "the object is of a later OCFL than this release knows",
}
_MOST_KEPT = 100
_MISMATCH = re.compile(r"its \S+ is \w+, but an inventory says \w+")
_LINE_CHECK = re.compile(r"\b[0-9a-f]{16}\b")
_HIDDEN = re.compile(r"#[0-9a-f]{8}")
_STRUCTURE = re.compile(
    r"\.|v[0-9]+|content|extensions|logs|inventory\.json(\.sha\d+)?|0=ocfl_[a-z_]*[0-9.]+"
    r"|ocfl_layout\.json|ocflstore-(removals-(holds-)?\w\w\.jsonl|journal[-.][\w.-]+)"
)
"""Near the top of an object or a root, such a name is OCFL's or ours, and no user's."""


class MissingContent(Finding):
    """A check did not find this file."""


class WrongDigest(Finding):
    """A check found other bytes in this file."""


class UndoneRemoval(Finding):
    """A check found that the object had what a removal took away."""

    line_checks: list[str]
    """The `check` of that removal's line in the record."""


_KINDS: dict[str, tuple[type[Finding], str]] = {
    "unchecked": (UncheckedFinding, UNCHECKED),
    "missing": (MissingContent, MISSING),
    "mismatch": (WrongDigest, "it does not match its digest"),
}


def plain_finding(code: str, path: str = ".") -> Finding:
    words = _WORDS.get(code) or f"a check found that it breaks the rule {code}"
    return Finding(code, "error", words, path)


def typed(finding: Finding) -> Finding:
    """Give a finding its type. This is the only place that reads a message.

    The histories of 1.0.0 and 1.1.0 have no field for the type, and one code can stand for several
    types. These wordings are therefore part of that format.
    """
    if type(finding) is not Finding:
        return finding
    if finding.message.startswith(UNCHECKED):
        return UncheckedFinding(*finding)
    if finding.message == MISSING:
        return MissingContent(*finding)
    if _MISMATCH.fullmatch(finding.message):
        return WrongDigest(*finding)
    if finding.code == REMOVAL_UNDONE:
        return _undone(finding, _LINE_CHECK.findall(finding.message))
    return finding


def _undone(finding: Finding, checks: list[str]) -> UndoneRemoval:
    undone = UndoneRemoval(*finding)
    undone.line_checks = checks
    return undone


def encoded(findings: tuple[Finding, ...]) -> list[dict[str, Any]]:
    """A message may name files and digests, so none is kept."""
    items = []
    for finding in map(typed, findings[:_MOST_KEPT]):
        item: dict[str, Any] = {"code": finding.code}
        for name, (kind, _) in _KINDS.items():
            if isinstance(finding, kind):
                item["kind"] = name
        if finding.path not in (None, "."):
            item["file"] = hidden(finding.path or "")
        if isinstance(finding, UndoneRemoval):
            item["removals"] = finding.line_checks
        items.append(item)
    return items


def is_encoded(items: list[Any]) -> bool:
    def is_one(item: Any) -> bool:
        if not (isinstance(item, dict) and isinstance(checks := item.get("removals", []), list)):
            return False
        texts = (item.get("code"), item.get("kind", ""), item.get("file", ""), *checks)
        return all(isinstance(text, str) for text in texts)

    return all(map(is_one, items))


def decoded(items: Iterable[dict[str, Any]]) -> tuple[Finding, ...]:
    return tuple(map(_decoded, items))


def _decoded(item: dict[str, Any]) -> Finding:
    # Hiding changes nothing that we wrote, and keeps any other path from leading out of the root.
    finding = plain_finding(item["code"], hidden(item.get("file", ".")))
    if item.get("kind") in _KINDS:
        kind, message = _KINDS[item["kind"]]
        return kind(*finding._replace(message=message))
    return _undone(finding, item.get("removals", [])) if finding.code == REMOVAL_UNDONE else finding


def hidden(path: str) -> str:
    """Each name becomes a short hash, so that a takedown need not rewrite the journal."""
    return "/".join(
        name
        if _HIDDEN.fullmatch(name) or (depth < 2 and _STRUCTURE.fullmatch(name))
        else _hash(name)
        for depth, name in enumerate(path.split("/"))
    )


def _hash(name: str) -> str:
    return "#" + digest_of("sha256", name.encode(errors="surrogatepass"))[:8]


def revealed(backend: Backend, folder: str, findings: tuple[Finding, ...]) -> tuple[Finding, ...]:
    """With the files' names, as far as `folder` or the inventory in it still has them."""

    @cache
    def in_inventory() -> dict[str, str]:
        with suppress(OcflStoreError):
            if inventory := read_unverified(backend, folder):
                return {hidden(place): place for place in inventory.places}
        return {}

    names_in = cache(partial(_names_in, backend))

    def reveal(finding: Finding) -> Finding:
        if not _HIDDEN.search(finding.path or ""):
            return finding
        path = ""
        for name in (finding.path or "").split("/"):
            known = names_in(join(folder, path)) if _HIDDEN.fullmatch(name) else {}
            path = join(path, known.get(name, name))
        if _HIDDEN.search(path):
            path = in_inventory().get(finding.path or "", path)
        return finding._replace(path=path)

    return tuple(map(reveal, findings))


def _names_in(backend: Backend, folder: str) -> dict[str, str]:
    with suppress(OcflStoreError):
        return {_hash(entry.path): entry.path for entry in backend.entries(folder)}
    return {}
