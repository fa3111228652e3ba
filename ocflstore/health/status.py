"""How much a root holds, when that was last checked, how its copies stand, and the verdict."""

import os
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from ..backends.locate import Place, is_local
from ..catalogue.answers import LoggedVersion
from ..catalogue.catalogue import Catalogue
from ..catalogue.database import packed
from ..catalogue.history.journal import Journal
from ..catalogue.history.local import existing_state
from ..catalogue.history.nights import LastNight, last_night
from ..catalogue.questions import VERSIONS, logged
from ..model.errors import OcflStoreError, RootNotFoundError, UsageError
from ..model.paths import check_id
from ..root.context import Context
from ..root.overlap import refuse_overlap
from ..store.named_roots import resolve
from ..store.store import Store, context_of
from .advice import Concern, concerns_of
from .details import Detail, details_of
from .facts import Case, Names, Policy, Relation, Survey
from .issues import is_below, verified_copies
from .objects import ObjectSurvey
from .remembered import LASTING, Memory
from .roots import look_at_root
from .standing import CheckCounter, Checks, Standing, shown_time
from .verdict import Verdict, judge, verdict_of

Replicas = Iterable[Store | Place] | None


class CopyStatus(NamedTuple):
    """How a replica stands. The first four counts add up to the root's objects."""

    root: str
    current: int = 0
    behind: int = 0
    missing: int = 0
    diverged: int = 0
    ahead: int = 0
    """Current copies that also have later versions."""
    damaged: int = 0
    """Current copies that do not count, because they fail their audit or lack files."""
    extra: int = 0
    """Objects that only the replica has."""
    checks: Checks | None = None
    error: str | None = None
    """Why the replica could not be seen whole."""
    pending: int | None = None
    """Objects that have yet to undergo a removal. None if the replica was not looked at."""
    local_journal: str | None = None
    """As in `Status`."""


class Status(NamedTuple):
    """`files` and `bytes` are those of the heads. `stored_bytes` is all content, stored once."""

    root: str
    id: str | None
    refreshed: str | None
    objects: int
    versions: int
    files: int
    bytes: int
    stored_bytes: int
    unreadable: int
    checks: Checks
    copies: tuple[CopyStatus, ...]
    below: int
    """The objects that have fewer good copies than `min_copies`."""
    history: tuple[LoggedVersion, ...] = ()
    """With an id, its versions."""
    drafts: int = 0
    """The objects whose head is a draft. Those count among the `versions` too."""
    verdict: Verdict = "due"
    concerns: tuple[Concern, ...] = ()
    local_journal: str | None = None
    """The state file, if the root has no journal or could not take all of it."""


class Question(NamedTuple):
    id: str | None = None
    replicas: Replicas = None
    state: str | None = None
    min_copies: int | None = None
    cached: bool = False
    details: int = 0
    """For how many of the root's failing objects a page needs the findings."""
    policy: Policy | None = None
    """That of the main root, if a replica stands in for it."""
    unreachable: Mapping[str, str] = {}
    """The copies that are known not to answer, each with the reason."""
    watched: frozenset[str] = frozenset()
    """The objects whose verified copies are asked for."""
    is_night: bool = False


class Assessment(NamedTuple):
    status: Status
    location: str
    oldest_check: float | None
    root_faults: int
    details: dict[str, Detail]
    verified: dict[str, list[str]]
    """For each watched object, the copies in which a check has found all of it sound."""


def status(
    store: Store,
    id: str | None = None,
    *,
    replicas: Replicas = None,
    state: str | os.PathLike[str] | None = None,
    min_copies: int | None = None,
    cached: bool = False,
) -> Status:
    """About the root, or one object. By default, `replicas` are those of a named root.

    With `min_copies`, every stored file is looked for, unless the answer may be `cached`.
    """
    if min_copies is not None and min_copies < 1:
        raise UsageError("min_copies must be at least 1")
    if id is not None:
        check_id(id)
    context = context_of(store)
    question = Question(
        id, chosen_replicas(context, replicas), existing_state(state), min_copies, cached
    )
    if cached and id is None:
        return _remembered(context, question)
    return _worked_out(context, question)


def _remembered(context: Context, question: Question) -> Status:
    with ExitStack() as stack:
        grounds = None
        with suppress(OcflStoreError):  # Working it out says what is wrong, and with which copy.
            copies = [context, *(_opened(x, context, stack) for x in question.replicas or ())]
            policy = policy_of(context.name or context.root.name)
            policies = [policy_of(each.name or each.root.name, policy) for each in copies]
            memory = Memory(copies, policies, question.state, question.min_copies)
            if found := memory.recall(_status_from):
                return found
            grounds = memory.grounds(stack)
        found = _worked_out(context, question)
        if grounds and all(concern.code in LASTING for concern in found.concerns):
            memory.keep(found, grounds)
        return found


def _opened(replica: Store | Place, context: Context, stack: ExitStack) -> Context:
    if not isinstance(replica, Store):
        replica = stack.enter_context(Store.open(replica, s3=context.s3, jobs=context.jobs))
    return context_of(replica)


def _status_from(values: list[Any]) -> Status:
    """JSON has made a list of each tuple."""

    def tupled(value: Any) -> Any:
        return tuple(value) if isinstance(value, list) else value

    found = Status(*values)
    copies = (CopyStatus(*each) for each in found.copies)
    concerns: Any = found.concerns
    return found._replace(
        checks=Checks(*found.checks),
        copies=tuple(each._replace(checks=each.checks and Checks(*each.checks)) for each in copies),
        history=(),
        concerns=tuple(Concern(**{k: tupled(x) for k, x in each.items()}) for each in concerns),
    )


def _worked_out(context: Context, question: Question) -> Status:
    id = question.id
    with Catalogue(context.root, recounts=question.min_copies is not None) as catalogue:
        _prepare(catalogue, id, question.cached)
        if id is not None and not any(catalogue.rows(_HAS, [packed(id)])):
            if not context.root.has(id):
                raise context.root.not_found(id)
            _prepare(catalogue, id, cached=False)
        return assess(context, catalogue, question).status


_HAS = "SELECT 1 FROM objects WHERE id = ?"


def _prepare(catalogue: Catalogue, object_id: str | None, cached: bool) -> None:
    if object_id is None:
        catalogue.prepare(cached)
    elif not (cached and catalogue.totals()):
        catalogue.refresh_one(object_id)
    catalogue.setbacks.raise_any("; the status would be incomplete")


def assess(
    context: Context, catalogue: Catalogue, question: Question, journal: Journal | None = None
) -> Assessment:
    """The root's `catalogue` is taken as it is."""
    with ExitStack() as stack:
        journal = journal or stack.enter_context(Journal(context.root, question.state))
        own = Standing(context.name or context.root.name, catalogue, journal, question.id)
        opened = dict(_replicas(context, own, question, stack))
        standings = [own, *(each for each in opened.values() if isinstance(each, Standing))]
        errors = {name: str(x) for name, x in opened.items() if isinstance(x, OcflStoreError)}
        errors |= question.unreachable
        survey, objects, verified = _survey(standings, errors, question)
        survey = survey._replace(undeclared=tuple(_undeclared(context, opened)))
        concerns = concerns_of(judge(survey), survey)
        seen = {x.name: _copy_status(n, x, survey, objects) for n, x in enumerate(standings) if n}
        copies = (
            seen.get(name) or CopyStatus(name, error=errors[name]) for name in {**opened, **errors}
        )
        least, totals = question.min_copies or 1, own.totals
        below = sum(names.count for case, names in survey.cases.items() if is_below(case, least))
        query = f"{VERSIONS} WHERE o.id = ? ORDER BY v.number"
        found = Status(
            root=own.name,
            id=own.id,
            refreshed=shown_time(totals.refreshed),
            objects=totals.objects,
            versions=totals.versions,
            files=totals.files,
            bytes=totals.bytes,
            stored_bytes=totals.stored_bytes,
            drafts=totals.drafts,
            unreadable=len(own.unreadable),
            checks=objects.counters[0].checks(),
            copies=tuple(copies),
            below=below + len(objects.nameless[0]),
            history=tuple(map(logged, catalogue.rows(query, [packed(own.id)]) if own.id else ())),
            verdict=verdict_of([concern.level for concern in concerns]),
            concerns=concerns,
            local_journal=journal.local_file,
        )
        facts = survey.roots[0]
        faults = len(facts.faults) + len(facts.journal.names) + len(facts.record.names)
        details = details_of(journal, question.details)
        return Assessment(
            found, context.root.name, objects.counters[0].oldest, faults, details, verified
        )


def nothing_seen(name: str, unreachable: dict[str, str]) -> Assessment:
    """For an archive of which no copy answers."""
    survey = Survey((), {}, unreachable, len(unreachable))
    copies = tuple(CopyStatus(each, error=x) for each, x in unreachable.items() if each != name)
    found = Status(name, None, None, 0, 0, 0, 0, 0, 0, CheckCounter().checks(), copies, 0)
    found = found._replace(verdict="attention", concerns=concerns_of(judge(survey), survey))
    return Assessment(found, name, None, 0, {}, {})


def policy_of(name: str, inherited: Policy = Policy()) -> Policy:  # noqa: B008
    return inherited.with_settings(resolve(name, None).policy)


def _survey(
    standings: list[Standing], errors: dict[str, str], question: Question
) -> tuple[Survey, ObjectSurvey, dict[str, list[str]]]:
    policy = question.policy or policy_of(standings[0].name)
    policies = [policy_of(each.name, policy) for each in standings]
    intervals = [each.check_every for each in policies]
    objects = ObjectSurvey(standings, policies)
    cases: dict[Case, Names] = {}
    verified = {}
    for object_id, case in objects.cases():
        (cases.get(case) or cases.setdefault(case, Names())).add(object_id)
        if object_id in question.watched:
            verified[object_id] = [standings[number].name for number in verified_copies(case)]
    roots = map(look_at_root, standings, [standings] * len(standings), objects.nameless, intervals)
    min_copies = question.min_copies or policy.min_copies or len(standings) + len(errors)
    places = {case.known_in for case in cases if case.known_in} - {x.root.name for x in standings}
    near = frozenset(place for place in places if os.path.isabs(place) and os.path.isdir(place))
    survey = Survey(tuple(roots), cases, errors, min_copies, question.state, near=near)
    if not (question.is_night or question.id):
        survey = survey._replace(missed_night=_missed_night(standings))
    return survey, objects, verified


def _missed_night(standings: list[Standing]) -> LastNight | None:
    nights = filter(None, (last_night(each.journal.history) for each in standings))
    last = max(nights, key=lambda each: each.ended, default=None)
    return last if last and last.overdue_at < time.time() else None


def _undeclared(context: Context, opened: dict[str, Standing | OcflStoreError]) -> Iterator[str]:
    for name, found in opened.items():
        if isinstance(found, RootNotFoundError):
            with suppress(OcflStoreError), Store.open(name, s3=context.s3, allow_undeclared=True):
                yield name


def _copy_status(
    number: int, standing: Standing, survey: Survey, objects: ObjectSurvey
) -> CopyStatus:
    counts: Counter[str] = Counter()
    for case, names in survey.cases.items():
        copy = case.copies[number]
        is_current = copy.relation is Relation.CURRENT
        marks = {
            copy.relation.value if copy.relation else "": copy.relation,
            "ahead": is_current and copy.is_ahead,
            "damaged": is_current and copy.harm,
            "pending": copy.awaits is not None,
        }
        counts.update({word: names.count for word, applies in marks.items() if applies})
    found = CopyStatus(standing.name, pending=0, local_journal=standing.journal.local_file)
    return found._replace(checks=objects.counters[number].checks(), **counts)  # type: ignore[arg-type]


def name_of(replica: Store | Place) -> str:
    """What a command calls it."""
    if isinstance(replica, Store):
        return context_of(replica).name or context_of(replica).root.name
    name = str(replica)
    return os.path.abspath(name) if is_local(replica) and not name.startswith("@") else name


def chosen_replicas(context: Context, replicas: Replicas) -> list[Store | Place]:
    if replicas is None and context.name:
        return list(resolve(context.name, None).replicas)
    if isinstance(replicas, str | os.PathLike | Store):
        return [replicas]
    return list(replicas or ())


def _replicas(
    context: Context, own: Standing, question: Question, stack: ExitStack
) -> Iterator[tuple[str, Standing | OcflStoreError]]:
    """Each with its name. One that cannot be seen whole has its error, and is no copy."""
    names: dict[str, str] = {}
    for replica in chosen_replicas(context, question.replicas):
        try:
            if not isinstance(replica, Store):
                replica = stack.enter_context(Store.open(replica, s3=context.s3, jobs=context.jobs))
        except UsageError:
            raise
        except OcflStoreError as error:
            yield str(replica), error
            continue
        root, name = context_of(replica).root, context_of(replica).name
        refuse_overlap(context.root, root)
        if root.identity in names:
            continue  # One place is one copy, however often it is named.
        name = name or root.name
        name = names[root.identity] = root.identity if name in names.values() else name
        try:
            catalogue = stack.enter_context(Catalogue(root, recounts=own.catalogue.recounts))
            _prepare(catalogue, own.id, question.cached)
            journal = stack.enter_context(Journal(root, question.state))
            yield name, Standing(name, catalogue, journal, own.id)
        except OcflStoreError as error:
            yield name, error
