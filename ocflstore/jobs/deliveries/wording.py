"""What a receipt says. It goes to the sender, so it tells nothing else about the archive."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from ...model.display import count, escaped
from ...model.findings import DAMAGED_CONTENT, FACTS_DAMAGED, HEALED, Finding, urgent
from ...model.paths import is_utf8, shown
from .holdings import Holding

Receipt = dict[str, Any]
"""As its JSON file has it."""

_FOR_THE_ARCHIVE = {
    HEALED,
    FACTS_DAMAGED,
    DAMAGED_CONTENT,
    "undeletable",
    "head-replaced",
    "id-lookalike",
    "stale-headers",
    "digest-kept",
    "fixity-unrecorded",
    "taken-down",
    "stored-again",
    "record-damaged",
    "renamed",
    "space",
    "exclude-missed",
    "list-columns",
    "list-encoding",
    "list-id",
}
"""These are about the archive's storage, settings or other holdings, and not about a delivery."""


def for_the_sender(findings: Iterable[Finding], folders: Iterable[str]) -> list[Finding]:
    """The findings about the delivery itself, without the paths of these folders of ours."""
    folders = {folder.rstrip("/" + os.sep) for folder in folders} - {""}
    folders |= {folder.replace(os.sep, "/") for folder in folders}
    forms = {form for folder in folders for form in (folder, shown(folder)[1:-1])}
    # Inside a longer text, `repr` may have to escape a quote that it leaves alone here.
    forms |= {form.replace("'", "\\'") for form in forms}

    def bare(text: str) -> str:
        for form in sorted(forms, key=len, reverse=True):
            text = text.replace(f"{form}/", "").replace(f"{form}{os.sep}", "")
        return text

    kept = (each for each in findings if each.code not in _FOR_THE_ARCHIVE)
    return [each._replace(message=bare(each.message)) for each in kept]


def _key(*facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]


def _unicode(text: str | None) -> str | None:
    """Many readers of JSON refuse what Python makes of a name that is not UTF-8."""
    return text if text is None or is_utf8(text) else escaped(text)


def _receipt(name: str, object_id: str | None, status: str, findings: list[Finding]) -> Receipt:
    return {
        "source": _unicode(name),
        "id": _unicode(object_id),
        "version": None,
        "status": status,
        "time": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "files": 0,
        "bytes": 0,
        "findings": [{k: _unicode(v) for k, v in each._asdict().items()} for each in findings],
    }


def of_stored(
    name: str, object_id: str, version: str, status: str, holding: Holding, findings: list[Finding]
) -> Receipt:
    # The same bytes with other checksums beside them are another delivery.
    doubts = sorted((each.code, each.path or "") for each in urgent(findings))
    doubts = [doubt for doubt in doubts if doubt[0].startswith("checksum-")]
    return _receipt(name, object_id, status, findings) | {
        "version": version,
        "files": len(holding.digests),
        "bytes": holding.bytes,
        "key": _key(name, object_id, version, holding.version_digest, doubts),
        "algorithm": holding.algorithm,
        "digests": holding.digests,
    }


def of_refused(name: str, reason: str, findings: list[Finding], stamps: list[str]) -> Receipt:
    """It has no id, since a package may claim that of somebody else's object."""
    key = _key(name, reason, sorted(map(str, findings)), stamps)
    return _receipt(name, None, "refused", findings) | {"reason": reason, "key": key}


def with_copies(receipt: Receipt, copies: Sequence[str]) -> Receipt:
    """A root that is known only by its path or URL is given a number instead."""
    names = [
        f"copy {number}" if "/" in name or "\\" in name else _unicode(name)
        for number, name in enumerate(copies, 1)
    ]
    return receipt | {"copies": names}


def as_text(receipt: Receipt) -> Iterator[str]:
    """No name can begin a line, or bring a control character into one."""
    return (f"{escaped(line)}\n" for line in _lines(receipt))


def _lines(receipt: Receipt) -> Iterator[str]:
    yield f"Receipt for {receipt['source']}"
    yield ""
    if receipt["status"] == "refused":
        yield f"This delivery was refused, and nothing of it was stored: {receipt['reason']}."
    elif receipt["status"] == "stored":
        yield "This delivery was stored."
    else:
        yield "This delivery was already stored, so no new version was made."
    yield ""
    yield f"Time:        {receipt['time']}"
    if receipt["version"]:
        yield f"Identifier:  {receipt['id']}"
        yield f"Version:     {receipt['version']}"
        yield f"Size:        {count(receipt['files'], 'file')}, {count(receipt['bytes'], 'byte')}"
    if "copies" in receipt:
        yield f"Copies:      {len(receipt['copies'])} verified ({', '.join(receipt['copies'])})"
    if receipt["findings"]:
        yield from ("", "Findings:")
        yield from (f"  {Finding(**each)}" for each in receipt["findings"])
    if receipt["version"]:
        yield from ("", f"The files that are stored, with their {receipt['algorithm']} digests:")
        yield from (f"{digest}  {path}" for path, digest in receipt["digests"].items())
