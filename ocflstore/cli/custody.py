"""purge, erase, rollback, rename and events."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ..model.display import count, escaped, size
from ..model.errors import RefusedError, UsageError
from . import shared, units
from .session import Session, command, options

if TYPE_CHECKING:
    from ..custody.results import RewriteResult

T = TypeVar("T")
_removal_options = options(
    click.option("--reason", metavar="TEXT", help="Why. It is kept in the removal record."),
    shared.person_options,
    shared.dry_run_option,
    click.option("--yes", is_flag=True, help="Do not ask."),
)
_cleaning_options = options(
    click.option(
        "--state", metavar="FILE", type=shared.FILE, help="The audit's history, to clean too."
    ),
    click.option(
        "--cache", metavar="FILE", type=shared.FILE, help="The ingest cache, to clean too."
    ),
)


def _confirmed(
    session: Session,
    act: Callable[..., T],
    preview: Callable[[T], Iterator[str]],
    question: str,
    settings: dict[str, Any],
) -> T:
    if not (settings.pop("yes") or settings["dry_run"]):
        if not (sys.stdin and sys.stdin.isatty()):
            message = "cannot be undone; without a terminal to ask on, it needs --yes"
            raise UsageError(f"{session.command} {message}")
        for line in preview(act(**settings | {"dry_run": True})):
            session.aside(line)
        if not click.confirm(escaped(question), err=True):
            raise RefusedError(
                f"nothing was {'purged' if session.command == 'purge' else 'changed'}"
            )
    with session.progress("Working"):
        return act(**settings)


def _file_lines(result: RewriteResult) -> Iterator[str]:
    if result.dropped:
        yield f"  the versions {' '.join(result.dropped)}"
    for file in result.files:
        first, last = file.versions[0], file.versions[-1]
        versions = " ".join(file.versions) if len(file.versions) < 5 else f"{first} ... {last}"
        reason = "" if file.named else ", which has the same bytes"
        yield f"  {file.path} ({versions}){reason}"


def _report(session: Session, result: Any, dry_run: bool, *lines: str) -> None:
    session.warn(result.findings)
    (session.show if dry_run else session.report)({**vars(result), "dry_run": dry_run}, *lines)


@command("purge", "ark:12345/6 --reason 'Withdrawn by the donor'")
@click.argument("id")
@_removal_options
@_cleaning_options
def purge(session: Session, id: str, **settings: Any) -> None:
    """Delete an object and all its versions, for good.

    With --reason it is a takedown, and ingest does not store the same material again.
    """
    act = partial(session.open().purge, id)
    question = f"Delete every version of {id} for good?"
    result = _confirmed(session, act, lambda _: iter(()), question, settings)
    dry_run = settings["dry_run"]
    session.warn(result.findings)
    limit = ", but the bucket keeps old versions of its files" if result.remaining else ""
    extent = f"{count(result.versions, 'version')}, {size(result.bytes)}"
    line = f"{id}: would purge {extent}" if dry_run else f"{id}: purged{limit}"
    (session.show if dry_run else session.report)({**vars(result), "purged": not dry_run}, line)


@command("erase", "ark:12345/6 letters/private.pdf --reason 'Court order 17/2030' --dry-run")
@click.argument("id")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@_removal_options
@_cleaning_options
def erase(session: Session, id: str, paths: tuple[str, ...], **settings: Any) -> None:
    """Remove files from every version, for good.

    Their names and bytes go, and so does every other file of the object with the same bytes.
    """
    act = partial(session.open().erase, id, paths)
    result = _confirmed(session, act, _file_lines, f"Erase these from {id} for good?", settings)
    dry_run = settings["dry_run"]
    extent = f"{count(len(result.files), 'file')}, {size(result.bytes)}"
    line = f"{id}: {'would erase' if dry_run else 'erased'} {extent}"
    _report(session, result, dry_run, line, *_file_lines(result))


@command("rollback", "ark:12345/6 v2 --reason 'v3 was the wrong folder'")
@click.argument("id")
@click.argument("version", metavar="V")
@_removal_options
def rollback(session: Session, id: str, version: str, **settings: Any) -> None:
    """Drop the versions after V, for good.

    To keep them, and only bring back an earlier state, use revert.
    """
    act = partial(session.open().rollback, id, version)
    result = _confirmed(session, act, _file_lines, f"Drop these from {id} for good?", settings)
    dry_run = settings["dry_run"]
    verb = "would roll back to" if dry_run else "rolled back to"
    if not result.changed:
        verb = "is already at"
    _report(session, result, dry_run, f"{id}: {verb} {result.head}", *_file_lines(result))


@command("rename", "ark:12345/6 ark:12345/9 --reason 'Mistyped'")
@click.argument("id")
@click.argument("new_id")
@_removal_options
def rename(session: Session, id: str, new_id: str, **settings: Any) -> None:
    """Give an object, with its history, another identifier."""
    act = partial(session.open().rename, id, new_id)
    result = _confirmed(session, act, _file_lines, f"Rename {id} to {new_id}?", settings)
    verb = "would rename" if settings["dry_run"] else "renamed"
    _report(session, result, settings["dry_run"], f"{id}: {verb} to {new_id}")


@command("events", "ark:12345/6 --format premis")
@click.argument("id", required=False)
@shared.since_option
@click.option("--until", metavar="DATE", type=units.moment, help="Only those before this.")
@click.option("--type", metavar="TYPE", multiple=True, help="Such as check, loss or repair.")
@shared.state_option
@click.option("--format", "form", type=click.Choice(["premis"], False), help="PREMIS 3, as XML.")
@shared.csv_option
def events(session: Session, form: str | None, as_csv: bool, **settings: Any) -> None:
    """Show deposits, checks, losses, copies, repairs and removals.

    The oldest come first.
    """
    from ..jobs.events import events

    if form and (as_csv or session.json):
        raise UsageError("give only one of --format, --csv and --json")
    found = events(session.open(), **settings)
    if form:
        from .premis import write_premis

        write_premis(found, settings["id"] or session.location, sys.stdout.buffer)
        return
    show = session.listing("id time type outcome agent detail copy release", as_csv)
    for event in found:
        kind = event.type if event.outcome == "success" else f"{event.type} FAILED"
        words = (event.time, event.id, kind, event.agent, event.detail)
        place = f"  (in {event.copy})" if event.copy else ""
        show(event, "  ".join(filter(None, words)) + place)
