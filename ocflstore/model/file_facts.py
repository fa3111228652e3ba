"""What OCFL does not keep of a file, and the version's own file that keeps it with `--preserve`."""

import json
import re
from collections.abc import Collection, Iterator, Mapping
from json.encoder import encode_basestring
from types import MappingProxyType
from typing import Any, Literal, NamedTuple
from urllib.parse import quote, unquote_to_bytes

from . import limits
from .paths import ancestors, base_name, folders_of, is_safe, is_utf8, is_within, join, parent
from .text import decode_text

FACTS_FILE = ".ocflstore-files.jsonl"
SAFE_MODES = 0o1777
"""Neither setuid nor setgid is ever restored."""
_HEADER = {"format": "ocflstore-files", "version": 1}
MOST_SECONDS = 2**63
"""No file system has a date that is further than this from 1970."""


class Facts(NamedTuple):
    kind: Literal["file", "folder", "link"]
    mtime_ns: int | None = None
    mode: int | None = None
    target: str | None = None
    raw_name: str | None = None
    """The last part of its path as it was, if that is not the stored one."""


FactsByPath = Mapping[str, Facts]
"""The keys are stored paths, and the empty one is the top folder."""
NO_FACTS: FactsByPath = MappingProxyType({})


def _quoted(raw: str) -> str:
    return quote(raw.encode(errors="surrogateescape"), safe="/ ")


def _unquoted(text: str) -> str:
    return unquote_to_bytes(text).decode(errors="surrogateescape")


def stored_name(name: str) -> str:
    """Each byte that is not UTF-8 becomes `%XX`."""
    return re.sub("[\udc80-\udcff]", lambda match: f"%{ord(match[0]) - 0xDC00:02X}", name)


def encode_facts(facts: FactsByPath) -> bytes:
    """Lines are sorted and hold nothing that changes by itself, so equal files give equal bytes."""
    lines = [json.dumps(_HEADER)]
    for path, (kind, mtime, mode, target, raw) in sorted(facts.items()):
        line = f'{{"path": {encode_basestring(path or ".")}, "type": "{kind}"'
        if mtime is not None:
            line += f', "mtime_ns": {mtime}'
        if mode is not None:
            line += f', "mode": "{mode:04o}"'
        if target is not None and is_utf8(target):
            line += f', "target": {encode_basestring(target)}'
        elif target is not None:
            line += f', "raw_target": "{_quoted(target)}"'
        lines.append(f'{line}, "raw_name": "{_quoted(raw)}"}}' if raw else line + "}")
    return "\n".join([*lines, ""]).encode()


def parse_facts(data: bytes) -> tuple[dict[str, Facts], int]:
    """Return the facts and the number of unusable lines. A wrong header raises ValueError."""
    lines = (line for line in re.split("[\r\n]+", decode_text(data)) if line.strip())
    try:
        header = json.loads(next(lines, ""))
    except RecursionError:
        header = None
    if not isinstance(header, dict) or not _HEADER.items() <= header.items():
        raise ValueError("it does not begin with a header that this release knows")
    facts, unusable = {}, 0
    longest = limits.PATH_BYTES.value
    for line in lines:
        try:
            path, found = _parsed(json.loads(line), longest)
            facts[path] = found
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            unusable += 1
    return facts, unusable


def _parsed(fields: Any, longest: int) -> tuple[str, Facts]:
    path, kind, mtime = fields["path"], fields["type"], fields.get("mtime_ns")
    mode = int(fields["mode"], 8) if "mode" in fields else None
    target = _unquoted(fields["raw_target"]) if "raw_target" in fields else fields.get("target")
    raw = _unquoted(fields["raw_name"]) if "raw_name" in fields else None
    is_top = path == "." and kind == "folder" and raw is None
    checks = (
        is_top or (isinstance(path, str) and is_safe(path) and len(path) <= longest),
        kind in ("file", "folder", "link"),
        mtime is None or (type(mtime) is int and abs(mtime) <= MOST_SECONDS * 10**9),
        mode is None or 0 <= mode <= 0o7777,
        kind != "link" or (0 < len(target.encode(errors="surrogateescape")) <= longest),
        kind != "link" or "\0" not in target,
        raw is None or (raw not in ("", ".", "..") and not re.search("[/\0]", raw)),
        raw is None or len(raw.encode(errors="surrogateescape")) <= len(base_name(path).encode()),
    )
    if not all(checks):
        raise ValueError(path)
    facts = Facts(kind, mtime, mode, target if kind == "link" else None, raw)
    return ("" if is_top else path), facts


def fitting(facts: FactsByPath, files: Collection[str]) -> dict[str, Facts]:
    """The facts that agree with these files and with each other. Nothing may lie below a link."""
    folders = folders_of(files)
    links = {p for p, each in facts.items() if each.kind == "link" and p not in folders}

    def fits(path: str, kind: str) -> bool:
        if kind == "file":
            return path in files
        is_buried = any(above in files or above in links for above in ancestors(path))
        return not is_buried and path not in files and (kind == "folder" or path in links)

    return {path: each for path, each in facts.items() if fits(path, each.kind)}


def without(facts: FactsByPath, path: str) -> dict[str, Facts]:
    return {name: each for name, each in facts.items() if not is_within(name, path)}


def moved(facts: FactsByPath, old: str, new: str) -> dict[str, Facts]:
    """The facts after a move. What gets another name loses its raw name."""
    result = without(facts, old)
    for path, each in facts.items():
        if is_within(path, old):
            is_renamed = path == old and base_name(old) != base_name(new)
            result[new + path[len(old) :]] = each._replace(raw_name=None) if is_renamed else each
    return result


def true_paths(facts: FactsByPath, paths: Collection[str]) -> dict[str, str]:
    """The original path of each that had another. A raw name that would clash is not used."""
    if not any(each.raw_name for each in facts.values()):
        return {}
    everything = folders_of(paths).union(paths)
    found = {"": ""}
    taken = set()
    for path in sorted(everything - {""}, key=lambda path: (path.count("/"), path)):
        folder, _, name = path.rpartition("/")
        raw = facts[path].raw_name if path in facts else None
        if raw and join(folder, raw) not in everything and (folder, raw) not in taken:
            taken.add((folder, raw))
            name = raw
        found[path] = join(found[folder], name)
    return {path: found[path] for path in paths if found[path] != path}


def stored_paths(paths: Collection[str]) -> Iterator[tuple[str, str]]:
    """Each of `paths` that OCFL cannot hold, or that lies below such a one, with its stand-in."""
    odd = [p for p in paths if not (p.isascii() or is_utf8(p)) or is_within(p, FACTS_FILE)]
    taken = folders_of(paths).union(paths) if odd else set()
    found: dict[str, str] = {}
    for path in sorted(folders_of(odd).union(odd)):
        name = base_name(path)
        new = "%2E" + name[1:] if path == FACTS_FILE else stored_name(name)
        while new != name and join(parent(path), new) in taken:
            new += "~"
        taken.add(join(parent(path), new))
        found[path] = join(found.get(parent(path), ""), new)
        if found[path] != path:
            yield path, found[path]
