"""Warnings about a pattern that leaves in what it was surely meant to leave out."""

import re
from collections.abc import Collection, Iterator
from itertools import chain

from .findings import Finding
from .paths import common_folder
from .patterns import Patterns, SourcePaths, names_in

MISSED = "exclude-missed"


def near_misses(
    patterns: Patterns, kept: Collection[str], outer_names: Collection[str] = ()
) -> dict[str, Finding]:
    """Return a warning for each doubtful pattern. `kept` are the paths that none has left out.

    `outer_names` are those of the folders and archives that a user may see around them.
    """
    if not (patterns and kept):
        return {}
    found = dict(_spelled_otherwise(patterns, kept))
    for text in patterns.unmatched:
        if finding := _meant_otherwise(text, kept, outer_names, patterns.places):
            found.setdefault(text, finding)
    for text, path in patterns.spared.items():
        # Names with brackets or a question mark are common, but one with a star is an accident.
        if "*" in text and path in kept:
            advice = f"write {text.replace('*', '**', 1)!r} for the pattern"
            found[text] = missed(text, f"that is the name of a file; {advice}", path)
    for text, path in patterns.ambiguous.items():
        if not text.startswith("/"):
            advice = "begin it with a slash, at the source's top, to say which is meant"
            found[text] = missed(text, f"the source has a folder of its own name; {advice}", path)
    return found


def missed(text: str, reason: str, path: str) -> Finding:
    return Finding(MISSED, "warning", f"this is not left out by {text!r}, since {reason}", path)


def _spelled_otherwise(patterns: Patterns, kept: Collection[str]) -> Iterator[tuple[str, Finding]]:
    """The files that a pattern would match but for the letter case, or for their brackets."""
    texts = [text for text in patterns.texts if text not in patterns.spared]
    # Whoever writes `[Tt]` has thought of the letter case, so brackets are taken as they stand.
    lenient = {text: _with_plain_brackets(text).casefold() for text in texts}
    folded = {path.casefold(): path for path in kept}
    places = SourcePaths([path.casefold() for path in patterns.places.paths])
    candidates = Patterns(lenient.values(), places=places).matching(folded)
    for text in texts if candidates else ():
        paths = [
            folded[path] for path in Patterns([lenient[text]], places=places).matching(candidates)
        ]
        # A file may have been kept because the pattern fits another one more closely.
        if not paths or Patterns([text], places=patterns.places)(path := min(paths)):
            continue
        guarded = _with_plain_brackets(text)
        if Patterns([guarded], places=patterns.places)(path):
            reason = f"brackets are a choice of letters; write '{guarded}'"
        else:
            reason = "the letter case differs; add that spelling too"
        yield text, missed(text, reason, path)


def _with_plain_brackets(text: str) -> str:
    return re.sub(r"(?<!\\)\[", r"\\[", text)


def _meant_otherwise(
    text: str, kept: Collection[str], outer_names: Collection[str], places: SourcePaths
) -> Finding | None:
    if text.startswith("!"):
        message = f"{text!r} keeps nothing in, since '!' has no meaning here; narrow the others"
        return Finding(MISSED, "warning", message)
    for other in chain(_for_another_tool(text), _from_elsewhere(text, kept, outer_names, places)):
        if other != text and (paths := Patterns([other]).matching(kept)):
            return missed(text, f"that matches nothing; write {other!r}", min(paths))
    return None


def _for_another_tool(text: str) -> Iterator[str]:
    # The shell of Windows passes single quotes on, and a filter of rsync's begins with a dash.
    yield text.strip().strip("'\"").removeprefix("- ")
    if braces := re.fullmatch(r"(.*)\{(.*,.*)\}(.*)", text):
        yield from (braces[1] + choice + braces[3] for choice in braces[2].split(","))
    yield from re.split(r"\s*[,;|]\s*|\s+(?=\*)", text)


def _from_elsewhere(
    text: str, kept: Collection[str], outer_names: Collection[str], places: SourcePaths
) -> Iterator[str]:
    """What the pattern would be, had it been written for a folder above or below the source."""
    names = names_in(text)
    path = "/".join(names)
    for at, name in enumerate(names[:-1]):
        if name in outer_names or (name == "*" and not at):
            yield "/" + "/".join(names[at + 1 :])
        elif name == "**" and at and any(names_in(p)[:at] == names[:at] for p in places.paths):
            yield "/".join(names[at:])
    # A stray `.DS_Store` beside it makes the one folder no less of a wrapper.
    visible = [each for each in kept if not each.startswith(".")] or list(kept)
    if not text.startswith("/"):
        yield f"**/{path}"  # rsync looks for a path at any depth, and git only at the top.
    elif wrapper := common_folder(visible).partition("/")[0]:
        yield f"/{wrapper}/{path}"
    elif "bagit.txt" in kept:
        yield f"/data/{path}"
