"""Warnings about a pattern that leaves in what it was surely meant to leave out."""

import re
from collections.abc import Collection, Iterator

from .findings import Finding
from .paths import common_folder
from .patterns import Patterns, names_in

MISSED = "exclude-missed"


def near_misses(
    patterns: Patterns, kept: Collection[str], source_name: str = ""
) -> dict[str, Finding]:
    """Return a warning for each doubtful pattern. `kept` are the paths that none has left out."""
    if not (patterns and kept):
        return {}
    found = dict(_in_another_case(patterns, kept))
    for text in patterns.unmatched:
        if finding := _meant_otherwise(text, kept, source_name):
            found.setdefault(text, finding)
    for text, path in patterns.spared.items():
        # Names with brackets or a question mark are common, but one with a star is an accident.
        if "*" in text and path in kept:
            advice = f"write {text.replace('*', '**', 1)!r} for the pattern"
            found[text] = missed(
                text, f"it is the name of a file, and means only that; {advice}", path
            )
    return found


def missed(text: str, reason: str, path: str) -> Finding:
    return Finding(MISSED, "warning", f"this is not left out by {text!r}, since {reason}", path)


def _in_another_case(patterns: Patterns, kept: Collection[str]) -> Iterator[tuple[str, Finding]]:
    # Whoever writes `[Tt]` has thought of the letter case.
    texts = [text for text in patterns.texts if "[" not in text and text not in patterns.spared]
    folded = {path.casefold(): path for path in kept}
    places = [place.casefold() for place in patterns.places]
    candidates = Patterns(map(str.casefold, texts), places=places).matching(folded)
    if not candidates:
        return
    for text in texts:
        if paths := Patterns([text.casefold()], places=places).matching(candidates):
            path = folded[min(paths)]
            # It may have been kept because the pattern fits another path more closely.
            if not Patterns([text], places=patterns.places)(path):
                yield text, missed(text, "the letter case differs; add that spelling too", path)


def _meant_otherwise(text: str, kept: Collection[str], source_name: str) -> Finding | None:
    if text.startswith("!"):
        message = f"{text!r} keeps nothing in, since '!' has no meaning here; narrow the others"
        return Finding(MISSED, "warning", message)
    for other in _other_ways(text, kept, source_name):
        if other != text and (paths := Patterns([other]).matching(kept)):
            return missed(text, f"that matches nothing; write {other!r}", min(paths))
    return None


def _other_ways(text: str, kept: Collection[str], source_name: str) -> Iterator[str]:
    """What the pattern would be, had it been written for another tool or another folder."""
    # The shell of Windows passes single quotes on, and a filter of rsync's begins with a dash.
    yield text.strip().strip("'\"").removeprefix("- ")
    if braces := re.fullmatch(r"(.*)\{(.*,.*)\}(.*)", text):
        yield from (braces[1] + choice + braces[3] for choice in braces[2].split(","))
    yield from re.split(r"\s*[,;|]\s*|\s+(?=\*)", text)
    names = names_in(text)
    path = "/".join(names)
    if source_name in names[:-1]:
        yield "/" + "/".join(names[names.index(source_name) + 1 :])
    if names[:1] == ["*"] and names[1:]:
        yield "/" + "/".join(names[1:])
    if not text.startswith("/"):
        yield f"**/{path}"  # rsync looks for a path at any depth, and git only at the top.
    elif wrapper := common_folder(kept).partition("/")[0]:
        yield f"/{wrapper}/{path}"
    elif "bagit.txt" in kept:
        yield f"/data/{path}"
