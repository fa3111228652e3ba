"""The pages about one object, its JSON, and the download of a whole version."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeVar

from flask import Response, request

from ..jobs.events import TYPES, Wanted
from ..model.display import move_command
from ..model.errors import (
    CorruptObjectError,
    ObjectNotFoundError,
    OcflStoreError,
    UnusableFileError,
)
from ..model.file_facts import FACTS_FILE
from ..model.paths import base_name
from ..packages.eark.names import spellings_of
from ..root.event_log import EventType
from ..store.checking import with_relatives_marked
from ..store.descriptions import PackageInfo
from ..watch.archive import Archive
from ..watch.chronicle import Choice, EventPage
from ..watch.copy import SMALL
from . import downloads
from .asking import PAGE, Pager, as_json, asked_at, crumbs, given, limit, number, page
from .remembered import Remembered, asked_object

T = TypeVar("T")

_VERSIONS, _EVENTS, _CHECKS, _RELATIVES = 20, 10, 200, 50
_LONGEST_NAME = 60
_OTHER_EVENTS = frozenset(TYPES) - {EventType.CHECK, EventType.DEPOSIT}


def steps_after(archive: Archive, error: Exception, object_id: str | None) -> list[tuple[str, str]]:
    """What a person can do about an error: words, each with its command."""
    if isinstance(error, CorruptObjectError) and object_id:
        return archive.verdicts.steps_for(object_id)
    if isinstance(error, ObjectNotFoundError) and object_id:
        return archive.verdicts.steps_if_lost(object_id)
    if isinstance(error, UnusableFileError):
        words = "The checks that only this file knows of are then lost. To move it away:"
        return [(words, move_command(error.file, f"{error.file}.damaged"))]
    return []


class ObjectPages:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive

    def object(self) -> Response:
        found, version = asked_object(self._archive.root)
        stored, opened, folder = found.stored, found.opened, given("folder") or ""
        names = found.names_in(folder, version)
        after = given("after")
        skip = names.index(after) + 1 if after in names else number("skip")
        start = names[min(skip, len(names)) - 1] if skip and names else None
        versions = opened.inventory.versions[::-1]
        # Pages of versions are counted from the head, and the one with `version` is shown.
        newer = number("newer", versions.index(version) // _VERSIONS * _VERSIONS)
        listed = versions[newer : newer + _VERSIONS]
        packages = found.packages(version)
        entries = stored.entries(folder, version, after=start, limit=PAGE)
        soundness, care = self._archive.soundness, self._care_of(found)
        return page(
            "object.html",
            id=stored.id,
            info=found.info(),
            shown=version,
            version=given("version"),
            crumbs=crumbs(folder),
            entries=entries,
            damaged=soundness.damaged_in(opened.content),
            failed=soundness.failed_in(opened.content, (x.digest for x in entries if x.digest)),
            pager=Pager(skip, len(names)),
            steps=self._archive.verdicts.steps_for(stored.id),
            has_facts=FACTS_FILE in opened.state(version),
            packages=packages,
            stored_as=self._stored_relatives(packages),
            most_relatives=_RELATIVES,
            versions=[(opened.inventory.info(name), found.counts(name)) for name in listed],
            version_pager=Pager(newer, len(versions), _VERSIONS, "newer"),
            **care,
        )

    def _care_of(self, found: Remembered) -> dict[str, Any]:
        """If a part of it cannot be had, the page says why, and shows the rest."""
        archive, inventory = self._archive, found.opened.inventory
        problems: dict[str, list[tuple[str, str]]] = {}

        def attempt(question: Callable[[], T]) -> T | None:
            try:
                return question()
            except OcflStoreError as error:
                is_about_file = isinstance(error, UnusableFileError)
                problems[str(error)] = steps_after(archive, error, None) if is_about_file else []
                return None

        def events(types: frozenset[str], most: int) -> EventPage | None:
            choice = Choice(Wanted(inventory.id, types=types), archive.names_of(inventory.id))
            return archive.chronicle.page(choice._replace(limit=most))

        digest = inventory.digest if len(inventory.content) >= SMALL else None
        outlook = attempt(partial(archive.verdicts.of_object, inventory.id, digest))
        is_counted = attempt(partial(archive.sight, asked_at()))
        checks = is_counted and attempt(partial(events, frozenset([EventType.CHECK]), _CHECKS))
        return {
            "outlook": outlook,
            "checks": checks,
            "events": checks and attempt(partial(events, _OTHER_EVENTS, _EVENTS)),
            "holds": attempt(lambda: list(archive.store.holds([inventory.id]))),
            "problems": problems,
        }

    def _stored_relatives(self, packages: Iterable[PackageInfo]) -> dict[str, str]:
        """The ids under which the packages' parents and children are stored now."""
        found, is_stored = {}, self._archive.is_stored
        for package in packages:
            details: dict[str, Any] = package.details
            for key in ("parents", "children") if package.kind == "eark" else ():
                for relative in details.get(key, ())[:_RELATIVES]:
                    if name := next(filter(is_stored, spellings_of(relative["id"])), None):
                        found[relative["id"]] = name
        return found

    def changes(self) -> Response:
        found, version = asked_object(self._archive.root)
        changes = found.changes(version)
        pager = Pager(number("skip"), len(changes))
        return page(
            "changes.html",
            id=found.stored.id,
            entry=found.opened.inventory.info(version),
            is_draft=found.is_draft(version),
            before=found.opened.before(version),
            changes=changes[pager.skip : pager.end],
            pager=pager,
        )

    def packed(self) -> Response:
        found, version = asked_object(self._archive.root)
        form: Literal["tar", "zip"] = "tar" if request.endpoint == "tar" else "zip"
        name = f"{_readable(found.stored.id)}_{version}.{form}"
        fill = partial(self._archive.store.get, found.stored.id, version=version, format=form)
        note = partial(self._archive.soundness.note_damage, found.opened.content)
        return downloads.send_written(
            name, f"application/{'x-tar' if form == 'tar' else form}", fill, note
        )

    def api_object(self) -> Response:
        found, version = asked_object(self._archive.root)
        most, info = limit(), found.info()
        entries = found.stored.entries(
            given("folder") or "", version, after=given("after"), limit=most + 1
        )
        packages = tuple(with_relatives_marked(x, self._archive.is_stored) for x in info.packages)
        more = {
            "version": version,
            "log": found.stored.log(),
            "entries": entries[:most],
            "next": base_name(entries[most - 1].path) if len(entries) > most else None,
        }
        return as_json(vars(replace(info, packages=packages)) | more)


def _readable(object_id: str) -> str:
    """A name that any disk can hold. A long id keeps its end, which tells it from others."""
    name = re.sub(
        r'[\s<>:"/\\|?*]+', "_", "".join(x if x.isprintable() else " " for x in object_id)
    )
    return name[-_LONGEST_NAME:].strip("._") or "object"
