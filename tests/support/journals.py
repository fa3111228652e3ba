"""Reading and making the journal's files with gzip and json alone, as the manual describes them."""

import gzip
import hashlib
import json
import os
import re
import shutil
from collections import Counter
from pathlib import Path

from ocflstore import audit, events, status

from .jobs import run

MARKER = "ocflstore-journal.txt"
PREFIX = "ocflstore-journal-"
SEGMENT, MERGED, SNAPSHOT = ".jsonl.gz", ".merged.jsonl.gz", ".snapshot.gz"
_NAME = re.compile(rf"{PREFIX}(\w{{8}}\.\w{{8}})-(\d{{8}}T\d{{6}}Z-\w{{16}})(\..*gz)")


def journal_files(place):
    if isinstance(place.location, Path):
        paths = sorted(place.location.glob(f"{PREFIX}*.gz"))
        return {path.name: path.read_bytes() for path in paths}
    return {name: place.read(name) for name in sorted(place.paths(PREFIX))}


def ending_of(name):
    return _NAME.fullmatch(name)[3]


def copy_of(name):
    return _NAME.fullmatch(name)[1]


def label_of(name):
    return _NAME.fullmatch(name)[2]


def lines_in(data):
    return [json.loads(text) for text in gzip.decompress(data).splitlines()]


def _digest(data):
    return hashlib.sha256(data).hexdigest()[:16]


def segments_in(name, data):
    """The bytes of each, by its label."""
    assert label_of(name).endswith(_digest(data))
    if ending_of(name) != MERGED:
        return {label_of(name): data} if ending_of(name) == SEGMENT else {}
    holds, found = lines_in(data)[0]["holds"], {}
    start = len(data) - sum(holds.values())
    for label, size in holds.items():
        found[label], start = data[start : start + size], start + size
        assert label.endswith(_digest(found[label]))
    return found


def segments(place):
    """Each label with its head and its lines."""
    files = journal_files(place).items()
    return {x: lines_in(data) for file in files for x, data in segments_in(*file).items()}


def whole_segments(place):
    """As `segments`, where each must have all that it follows."""
    found = segments(place)
    assert {label for head, *_ in found.values() for label in head["after"]} <= found.keys()
    return found


def drop_journal(place):
    """For a source of many trials. It would gather each target's segments, and so add steps."""
    for file in place.location.glob("ocflstore-journal*"):
        file.unlink()
    forget_all()


def counted(place, kind):
    """How many different lines of this type there are, by the root's place and the object."""
    lines = {
        (head["root"], line["id"], json.dumps(line))
        for head, *rest in whole_segments(place).values()
        for line in rest
        if line["type"] == kind
    }
    return Counter(line[:2] for line in lines)


def packed(copy, head, body, ending=SEGMENT):
    """The name and the bytes of a file. `head` is text, and `body` is gzip already."""
    data = gzip.compress(head, mtime=0) + body
    return f"{PREFIX}{copy}-20260101T000000Z-{_digest(data)}{ending}", data


def head_for(copy, **fields):
    known = {"type": "segment", "format": 1, "copy": copy, "root": "/r", "agent": "A"}
    return json.dumps(known | {"release": "9", "after": []} | fields).encode() + b"\n"


def forget_all():
    """Delete every file outside the roots."""
    for name in ("XDG_CACHE_HOME", "XDG_STATE_HOME"):
        shutil.rmtree(os.environ[name], ignore_errors=True)


def concerns(store, **options):
    return {concern.code for concern in status(store, **options).concerns}


def due(store, **options):
    """The statuses of what an audit checks or reports, if a day-old check is good enough."""
    found = run(audit, store, older_than=86400, **options)
    return {name: item.status for name, item in found.items()}


def faults(store, **options):
    """The codes of all that an audit finds, by object. The root's own are under ''."""
    items = run(audit, store, **options).items()
    failed = ((name, item.findings) for name, item in items if not item.ok)
    return {name: {x.code for x in found if x.severity == "error"} for name, found in failed}


def happened(store, kind, **options):
    """As `counted`, by the library's own account."""
    return Counter((event.copy, event.id) for event in events(store, type=kind, **options))


def answers(store, **options):
    """All that can be asked without changing the journal."""
    found = status(store, **options)._replace(refreshed=None)
    state = {"state": options["state"]} if "state" in options else {}
    return found, [event._asdict() for event in events(store, **state)]
