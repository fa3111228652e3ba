"""All that the web view asks about an archive as a whole."""

import os
from collections.abc import Callable
from functools import partial
from time import perf_counter as now
from typing import NamedTuple, TypeVar

from ..catalogue.answers import FormatSurvey, ObjectSummary
from ..catalogue.catalogue import Catalogue
from ..catalogue.formats.opinions import Opinions, opinions_file
from ..catalogue.formats.survey import survey_of
from ..catalogue.reading import bare
from ..catalogue.search import Hits, Results, Search, look_for, page_of
from ..health.remembered import stamp_of
from ..health.standing import shown_time
from ..health.status import Replicas
from ..jobs.night.policy import policy_for
from ..model.errors import CorruptObjectError, OcflStoreError, RefusedError, UsageError
from ..model.removal import Removal
from ..store.store import Store, context_of
from .chronicle import Chronicle
from .copy import PATIENCE, WatchedCopy
from .deliveries import DropFolder, look_into
from .errands import Errands, ErrandsBy
from .soundness import Soundness
from .verdicts import Verdicts

T = TypeVar("T")

_DROP_PATIENCE = 2
_FEW_DELIVERIES = 200


class Sight(NamedTuple):
    """How far an answer from the catalogue can be trusted."""

    objects: int
    refreshed: str | None
    unreadable: int
    is_current: bool


class Archive:
    def __init__(self, store: Store, state: str | None, replicas: Replicas) -> None:
        self.store, self._context = store, context_of(store)
        self.copy = copy = WatchedCopy(store)
        self.root = copy.root
        self.soundness = Soundness(copy, state)
        self.verdicts = Verdicts(copy, replicas, state, self.soundness)
        self.chronicle = Chronicle(copy, state)
        self._searches = ErrandsBy[Results](32)
        self._drops = ErrandsBy[DropFolder](100)
        self._surveys = Errands[FormatSurvey]()
        self._format_lists = Errands[list[tuple[str, str, str | None]]]()

    def sight(self, since: float, *, needs_one: bool = False) -> Sight | None:
        """After the root's pulse. None while its objects are counted for the first time."""
        copy = self.copy
        is_current = copy.catch_up(since)
        while needs_one and copy.totals is None:
            is_current = copy.catch_up(now(), to_the_end=True)
        if (totals := copy.totals) is None:
            return None
        unreadable = copy.unreadable + len(copy.setbacks.errors)
        return Sight(totals.objects, shown_time(totals.refreshed), unreadable, is_current)

    def objects(self, page: Callable[[Catalogue], list[ObjectSummary]]) -> list[ObjectSummary]:
        ask = partial(self.copy.ask, page)
        return self.copy.without_removed(ask, lambda found: (each.id for each in found))

    def _awaited(self, errands: Errands[T], call: Callable[[], T], grounds: object) -> T:
        errand = errands.awaited(call, grounds, meanwhile=self.copy.require_answer)
        assert errand
        return errand.result()

    def search(self, search: Search) -> Results:
        def answer() -> Results:
            grounds = stamp_of(self.copy.file), self.copy.edition, self._opinions_stamp()
            call = partial(self.copy.ask, partial(look_for, search=search))
            return self._awaited(self._searches[search], call, grounds)

        return self.copy.without_removed(answer, Results.ids)

    def endings(self, search: Search) -> Hits[Removal]:
        """The purges and renamings of the ids that match."""
        part = "" if search.format else search.part
        lines = self.copy.record.endings().items() if part else ()
        ranked = ((part != bare(name), line) for name, line in lines if part in bare(name))
        return page_of(ranked, search)

    def is_stored(self, object_id: str) -> bool:
        try:
            return self.root.has(object_id)
        except CorruptObjectError:  # Its own page says what is wrong with it.
            return True
        except (RefusedError, UsageError):
            return False

    def names_of(self, object_id: str) -> set[str]:
        return self.copy.record.lineage.names_of(object_id)

    def _opinions_stamp(self) -> object:
        return stamp_of(opinions_file(self.root))

    @property
    def knows_formats(self) -> bool:
        return os.path.exists(opinions_file(self.root))

    def known_formats(self) -> list[tuple[str, str, str | None]]:
        def read() -> list[tuple[str, str, str | None]]:
            with Opinions(self.root, None) as opinions:
                return opinions.formats()

        if not self.knows_formats:
            return []
        return self._awaited(self._format_lists, read, self._opinions_stamp())

    def formats(self) -> FormatSurvey | None:
        """None while they are being added up."""
        call = partial(self.copy.ask, partial(survey_of, object_id=None, budget=None))
        grounds = self.copy.edition, self._opinions_stamp()
        survey = self._surveys.awaited(call, grounds, patience=PATIENCE)
        return survey.result() if survey else None

    def drop_folders(self, last_night: float) -> list[DropFolder]:
        """Those of a named root. One that hangs is said not to answer."""
        try:
            drops = policy_for(self._context.name).drops if self._context.name else ()
        except OcflStoreError as error:
            return [DropFolder("The drop folders", [], str(error))]
        since, found = now(), []
        for drop in drops:
            errands = self._drops[drop.folder]
            last = errands.last_ended
            is_full = last and not last.failure and len(last.result().deliveries) > _FEW_DELIVERIES
            call = partial(look_into, drop, self._context.s3, last_night)
            grounds = self.copy.news if is_full else None
            look = errands.awaited(call, grounds, since=since, patience=_DROP_PATIENCE)
            found.append(
                look.result() if look else DropFolder(drop.folder, [], "it does not answer")
            )
        return found
