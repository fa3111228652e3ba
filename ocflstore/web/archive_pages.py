"""The pages about the archive as a whole, and their JSON."""

from functools import partial
from math import inf

from flask import Response, request

from ..catalogue import browsing
from ..catalogue.search import Search
from ..jobs.events import TYPES, Wanted, types_named
from ..model.paths import check_id
from ..model.versions import created_at, last_second_of, seconds_since
from ..watch.archive import Archive, Sight
from ..watch.chronicle import Choice
from .asking import (
    PAGE,
    Pager,
    as_json,
    asked_at,
    given,
    limit,
    needed,
    number,
    page,
    waiting_page,
)

_COUNTING = "Counting the objects"


class ArchivePages:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive

    def overview(self) -> Response:
        archive = self._archive
        if not (outlook := archive.verdicts.of_archive(asked_at())):
            return waiting_page("Working out the verdict")
        last_night = created_at(outlook.nights[0].time) if outlook.nights else None
        drops = archive.drop_folders(last_night or 0)
        return page("overview.html", outlook=outlook, drops=drops, root=archive.verdicts.name)

    def objects(self) -> Response:
        archive = self._archive
        if not (sight := archive.sight(asked_at())):
            return waiting_page(_COUNTING)
        skip = number("skip")
        if after := given("after"):
            skip = archive.copy.ask(partial(browsing.objects_up_to, last=after))
        objects = archive.objects(partial(browsing.objects_from, skip=skip, limit=PAGE))
        # Only the verdict can tell a new archive from one that has lost everything.
        outlook = None if sight.objects else archive.verdicts.of_archive(asked_at())
        pager = Pager(skip, sight.objects)
        return page("objects.html", sight=sight, objects=objects, pager=pager, outlook=outlook)

    def search(self) -> Response:
        archive = self._archive
        if not (sight := archive.sight(asked_at())):
            return waiting_page(_COUNTING)
        search = _search_for(given("q") or "", PAGE)
        kinds = archive.search(search)._asdict() | {"removed": archive.endings(search)}
        found = sorted(kinds.items(), key=lambda kind: not kind[1].has_exact)
        return page(
            "search.html",
            sight=sight,
            search=search,
            query=search.text,
            found=found,
            formats=archive.known_formats(),
            pager=Pager(search.skip, max(hits.total for hits in kinds.values())),
        )

    def events(self) -> Response:
        archive = self._archive
        if not (sight := archive.sight(asked_at())):
            return waiting_page(_COUNTING)
        choice = self._choice()._replace(skip=number("skip"))
        if not (found := archive.chronicle.page(choice)):
            return waiting_page("Reading the events")
        object_id, lineage = choice.wanted.id, archive.copy.record.lineage
        return page(
            "events.html",
            sight=sight,
            found=found,
            id=object_id,
            ending=archive.copy.record.endings().get(object_id or ""),
            heirs=list(filter(archive.is_stored, lineage.heirs(object_id))) if object_id else [],
            is_stored=object_id and archive.is_stored(object_id),
            types=sorted(TYPES),
            asked=request.args,
            pager=Pager(choice.skip, found.total),
        )

    def _choice(self) -> Choice:
        object_id, since, until = given("id"), given("since"), given("until")
        if object_id:
            check_id(object_id)
        start = seconds_since(since) if since else -inf
        end = last_second_of(until) + 1 if until else inf
        types = types_named(filter(None, request.args.getlist("type")) if given("type") else None)
        names = self._archive.names_of(object_id) if object_id else ()
        return Choice(Wanted(object_id, start, end, types), names)

    def formats(self) -> Response:
        archive = self._archive
        if not (sight := archive.sight(asked_at())):
            return waiting_page(_COUNTING)
        survey = None
        if archive.knows_formats and not (survey := archive.formats()):
            return waiting_page("Adding up the formats")
        pager = Pager(number("skip"), len(survey.formats) if survey else 0)
        name = archive.verdicts.name
        return page("formats.html", sight=sight, survey=survey, pager=pager, root=name)

    # JSON.

    def _sight(self) -> Sight:
        sight = self._archive.sight(asked_at(), needs_one=True)
        assert sight
        return sight

    def api_status(self) -> Response:
        self._sight()
        outlook = self._archive.verdicts.of_archive(asked_at(), to_the_end=True)
        assert outlook
        return as_json(outlook.status)

    def api_objects(self) -> Response:
        most, sight = limit(), self._sight()
        found = self._archive.objects(
            partial(browsing.objects, after=given("after"), limit=most + 1)
        )
        following = found[most - 1].id if len(found) > most else None
        return as_json({"objects": found[:most], "next": following} | _completeness(sight))

    def api_find(self) -> Response:
        search, sight = _search_for(needed("q"), limit()), self._sight()
        kinds = self._archive.search(search)._asdict()
        endings = self._archive.endings(search)
        end = search.skip + search.limit
        has_more = any(hits.total > end for hits in (*kinds.values(), endings))
        removed = [
            {"id": x.id, "action": x.action, "time": x.time, "new_id": x.new_id}
            for x in endings.page
        ]
        pages = {kind: hits.page for kind, hits in kinds.items()}
        more = {"removed": removed, "next": end if has_more else None}
        return as_json(pages | more | _completeness(sight))

    def api_events(self) -> Response:
        most, sight = limit(), self._sight()
        choice = self._choice()._replace(after=given("after"), limit=most)
        found = self._archive.chronicle.page(choice, to_the_end=True)
        assert found
        answer = {"events": found.events, "next": found.next, "findings": found.damage}
        return as_json(answer | _completeness(sight))

    def api_changes(self) -> Response:
        return as_json(self._archive.store.changes(given("after"), limit()))


def _search_for(text: str, most: int) -> Search:
    has_old_versions = given("old") not in (None, "0", "false")
    return Search(text, has_old_versions, given("format"), number("skip"), most)


def _completeness(sight: Sight) -> dict[str, object]:
    return {
        "refreshed": sight.refreshed,
        "unreadable": sight.unreadable,
        "current": sight.is_current,
    }
