"""validate, recover, thaw and upgrade."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import click

from ..model.display import count
from ..model.errors import (
    CorruptObjectError,
    LaterOcflError,
    NotFoundError,
    Setbacks,
    StorageError,
    UsageError,
)
from . import shared, units
from .session import Session, command

if TYPE_CHECKING:
    from ..store.store import Store
    from ..validation.report import Validation


def _report_verdict(session: Session, result: Validation, fixity: bool) -> None:
    """`--quiet` still shows what is invalid."""
    name = result.id or result.path or "the storage root"
    limit = "" if fixity or not result.valid else " (content was not read)"
    if fixity and any(finding.code == "archived" for finding in result.findings):
        fixity, limit = False, " (archived content was not read)" if result.valid else ""
    verdict = shared.verdict(result.valid)
    if any(finding.code == "later-ocfl" for finding in result.findings):
        fixity, verdict = False, "not checked"
    (session.report if result.valid else session.show)(
        {**result._asdict(), "fixity": fixity},
        f"{name}: {verdict}{limit}",
        *session.finding_lines(result.findings),
    )


@command("validate", "ark:12345/6 --strict")
@shared.ids_argument
@click.option("--object", "places", metavar="PATH", multiple=True, help="An object in no root.")
@click.option("--no-fixity", is_flag=True, help="Do not read the content files.")
@click.option("--strict", is_flag=True, help="Count warnings as errors.")
@click.option("--uncached", is_flag=True, help="Read from the disk itself, as audit does.")
def validate(
    session: Session,
    ids: tuple[str, ...],
    places: tuple[str, ...],
    no_fixity: bool,
    **settings: Any,
) -> int:
    """Check the whole root, or some objects, against the OCFL specification."""
    if ids and places:
        raise UsageError("give either IDs or --object, not both")
    valid = True
    with session.progress("Validating"):
        settings["fixity"] = not no_fixity
        results: Iterable[Validation]
        if places:
            results = _validate_each(places, settings | {"s3": session.s3, "jobs": session.jobs})
        else:
            results = session.open(declared=False).validate(ids or None, **settings)
        for result in results:
            _report_verdict(session, result, not no_fixity)
            valid &= result.valid
    return 0 if valid else 1


def _validate_each(places: Iterable[str], settings: dict[str, Any]) -> Iterator[Validation]:
    from ..store.standalone import validate_object

    setbacks = Setbacks()
    for place in places:
        try:
            yield validate_object(place, **settings)
        except (NotFoundError, StorageError) as error:
            setbacks.add(place, error)
    setbacks.raise_any()


@command("recover", "--root s3://bucket/archive")
@shared.ids_argument
@click.option("--force", is_flag=True, help="Do not wait for a dead writer's claim to expire.")
@click.option(
    "--uploads-after",
    type=units.duration,
    metavar="DURATION",
    help="Remove the uploads that have been idle for this long. Default: 7d.",
)
@shared.dry_run_option
def recover(session: Session, ids: tuple[str, ...], **options: Any) -> int:
    """Finish or remove interrupted writes, and restore root inventories.

    With --dry-run it writes nothing, not even a lock, and says what it would do.
    """
    results = session.open(declared=False).recover(ids or None, **options)
    for result in results:
        name = result.id or result.path or "the storage root"
        lines = [f"{name}: {text}" for text in (*result.actions, *result.problems)]
        (session.show if result.problems else session.report)(result, *lines)
    if not results and not session.json:
        session.report(None, "nothing to recover")
    return 1 if any(result.problems for result in results) else 0


@command("thaw", "ark:12345/6 --days 3 --tier Bulk")
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@click.option("--version", metavar="V", help="Only this version's files. Default: all.")
@click.option("--days", type=int, default=7, metavar="N", help="How long they stay. Default: 7.")
@click.option("--tier", default="Standard", metavar="T", help="Standard, Bulk or Expedited.")
def thaw(session: Session, ids: tuple[str, ...], **options: Any) -> None:
    """Ask for archived files to be made readable.

    That can take hours. Run it again to see how many are ready, or to keep them for longer.
    """
    store, setbacks = session.open(), Setbacks()
    for object_id in ids:
        try:
            result = store.thaw(object_id, **options)
        except (NotFoundError, CorruptObjectError, LaterOcflError, StorageError) as error:
            setbacks.add(object_id, error)
            continue
        ready = count(result.ready, "file")
        session.report(result, f"{object_id}: {ready} ready, {result.pending:,} pending")
    setbacks.raise_any()


@command("upgrade", "ark:12345/6")
@shared.ids_argument
@click.option("--root-only", is_flag=True, help="Leave the objects as they are.")
@click.option("--digest", metavar="sha512", help="Also give sha256 objects this digest.")
@click.option("--journal", is_flag=True, help="Only give the root a journal.")
@shared.state_option
@shared.metadata_options
@shared.dry_run_option
def upgrade(session: Session, ids: tuple[str, ...], dry_run: bool, **options: Any) -> None:
    """Bring the root, and all or some objects, from OCFL 1.0 to 1.1.

    Each upgraded object gains a version with the same files. With --dry-run it writes nothing,
    and says what it would do.
    """
    store = session.open()
    results = store.upgrade(ids or None, dry_run=dry_run, **options)
    if options["journal"]:
        record = {"root": store.info().root, "journal": True, "dry_run": dry_run}
        session.report(record, f"the root {'would have' if dry_run else 'has'} a journal")
        return
    verb = "would be upgraded" if dry_run else "upgraded"
    for result in results:
        state = f"{verb}, as {result.version}" if result.changed else "already OCFL 1.1"
        session.warn(
            item._replace(message=f"in {result.id}, {item.message}") for item in result.findings
        )
        session.report(shared.put_record(result) | {"dry_run": dry_run}, f"{result.id}: {state}")
    if not session.json:
        upgraded = count(sum(result.changed for result in results), "object")
        session.report(None, f"{_root_state(store, dry_run)}; {upgraded} {verb}")


def _root_state(store: Store, dry_run: bool) -> str:
    from ..store.store import context_of
    from ..upkeep.upgrade import is_outdated

    if dry_run and is_outdated(context_of(store).root):
        return "the root would be upgraded to OCFL 1.1"
    return "the root is OCFL 1.1"
