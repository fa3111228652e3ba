"""The holdings by format, and the files of one format."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import NamedTuple

from ...model.display import count
from ...model.errors import UsageError
from ...model.findings import Finding
from ...model.log import log
from ...model.paths import base_name, check_id
from ...root.root import Root
from ..answers import FormatSurvey, FormatTotal, FoundFile, with_format
from ..catalogue import Catalogue
from ..database import packed
from ..questions import Criteria, files_found
from ..reading import folded
from .identifying import Budget, Holding, Identification
from .opinions import Opinions, extension_of, opinions_file
from .siegfried import Opinion, installed_version, require_siegfried

_NOT_YET = Opinion(None, "not identified yet", note="it has not been identified yet")
_IN_HEADS = """SELECT o.id, f.path, f.name, f.digest, f.size FROM objects o
    CROSS JOIN files f ON f.object = o.number AND f.last = o.versions WHERE {}"""


def survey(root: Root, object_id: str | None, budget: Budget, cached: bool) -> FormatSurvey:
    if not cached:
        require_siegfried()
    with Catalogue(root) as catalogue:
        if object_id is None:
            catalogue.prepare(cached)
        else:
            check_id(object_id)
            root.current(object_id)  # This raises if there is no such object.
            catalogue.refresh_one(object_id)
        return survey_of(catalogue, object_id, None if cached else budget)


def survey_of(
    catalogue: Catalogue, object_id: str | None, budget: Budget | None, reader: Root | None = None
) -> FormatSurvey:
    """The catalogue is taken as it is. Without a `budget`, nothing is identified."""

    def holdings() -> Iterator[Holding]:
        if object_id is None:
            return map(Holding._make, catalogue.rows(_IN_HEADS.format("1")))
        return map(Holding._make, catalogue.rows(_IN_HEADS.format("o.id = ?"), [packed(object_id)]))

    signatures = require_siegfried() if budget else installed_version()
    with Opinions(catalogue.root, signatures) as opinions:
        run = Identification(reader or catalogue.root, opinions, budget or Budget())
        sums = _add_up(holdings(), opinions)
        if budget and _NOT_YET.name in (each.name for each in sums.formats):
            run.run(holdings())
            sums = _add_up(holdings(), opinions)
    pending = sum(each.files for each in sums.formats if each.name == _NOT_YET.name)
    unreadable = catalogue.unreadable() if object_id is None else []
    findings = [
        *(Finding(x.code, "error", str(x), at) for at, x in sorted(run.setbacks.errors.items())),
        *(Finding(x.code, "error", str(x), at) for at, x in catalogue.setbacks.errors.items()),
        *(Finding("corrupt_object", "error", "this object is unreadable", at) for at in unreadable),
        *_about_pending(pending, run.archived),
    ]
    return FormatSurvey(
        formats=sums.formats,
        signatures=signatures,
        identified=run.identified,
        pending=pending,
        misnamed=sums.misnamed,
        findings=tuple(findings),
    )


def _about_pending(pending: int, archived: int) -> Iterator[Finding]:
    if pending:
        advice = "some are archived, and need 'thaw'" if archived else "'formats' goes on with them"
        message = f"the format of {count(pending, 'file')} has not been identified; {advice}"
        yield Finding("not-identified", "warning", message)


class _Sums(NamedTuple):
    formats: tuple[FormatTotal, ...]
    misnamed: int


def _add_up(holdings: Iterable[Holding], opinions: Opinions) -> _Sums:
    """The files of one object come together."""
    totals: dict[tuple[str | None, ...], list[int]] = {}
    latest: dict[tuple[str | None, ...], bytes] = {}
    misnamed = 0
    for each in holdings:
        opinion = opinions.get(each.digest, extension_of(each.name)) or _NOT_YET
        total = totals.setdefault(key := opinion[:4], [0, 0, 0])
        total[0] += 1
        total[1] += each.size or 0
        total[2] += latest.get(key) != each.id
        latest[key] = each.id
        misnamed += opinion.is_misnamed
    formats = [
        FormatTotal(
            puid=puid, name=name or "", version=version, mime=mime, files=n, bytes=b, objects=o
        )
        for (puid, name, version, mime), (n, b, o) in totals.items()
    ]
    formats.sort(key=lambda each: (-each.files, each.name, each.puid or ""))
    return _Sums(tuple(formats), misnamed)


def _holding_of(file: FoundFile) -> Holding:
    name, digest = folded(base_name(file.path)), bytes.fromhex(file.digest)
    return Holding(packed(file.id) or b"", packed(file.path) or b"", name, digest, file.size)


def _is_wanted(opinion: Opinion, wanted: str | None, misnamed: bool) -> bool:
    mimes = (each.strip() for each in (opinion.mime or "").lower().split(","))
    is_of_format = wanted in (None, opinion.puid or "unknown", *filter(None, mimes))
    return is_of_format and (opinion.is_misnamed or not misnamed)


def find(
    root: Root, criteria: Criteria, wanted: str | None, misnamed: bool, cached: bool
) -> Iterator[FoundFile]:
    """Unless it is `cached`, a question about formats first identifies the files in question."""
    asks = wanted is not None or misnamed
    wanted = None if wanted is None else wanted.strip().lower()
    if wanted not in (None, "unknown") and "/" not in str(wanted):
        raise UsageError(f"{wanted!r} is no format; write it like fmt/276, image/tiff or unknown")
    signatures = (installed_version if cached else require_siegfried)() if asks else None
    question = files_found(criteria)

    def answers() -> Iterator[FoundFile]:
        with Catalogue(root) as catalogue, ExitStack() as stack:
            catalogue.prepare(cached)
            if not (asks or os.path.exists(opinions_file(root))):
                yield from question(catalogue)
                return catalogue.raise_if_incomplete()
            opinions, pending = stack.enter_context(Opinions(root, signatures)), 0
            run = Identification(root, opinions, Budget())
            if asks and not cached:
                run.run(map(_holding_of, question(catalogue)))
            for file in question(catalogue):
                held = _holding_of(file)
                opinion = opinions.get(held.digest, extension_of(held.name)) or _NOT_YET
                pending += opinion is _NOT_YET
                if _is_wanted(opinion, wanted, misnamed):
                    yield with_format(file, opinion.puid, opinion.note if asks else None)
            for finding in _about_pending(pending if asks else 0, run.archived):
                log.warning("%s", finding.message)
            run.setbacks.raise_any("; the answer may lack such files")
            catalogue.raise_if_incomplete()

    return answers()
