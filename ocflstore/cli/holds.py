"""hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from ..model.errors import UsageError
from . import shared
from .session import Session, command

if TYPE_CHECKING:
    from ..custody.results import Hold, Release


def _terms(hold: Hold) -> str:
    until = f"until {hold.until}" if hold.until else "until it is released"
    return f"{until} (key {hold.key}): {hold.reason}"


def _release_lines(result: Release) -> Iterator[str]:
    if not (result.released or result.remaining):
        yield f"{result.id}: had no hold"
    for each in result.released:
        yield f"{result.id}: released (key {each.key}): {each.reason}"
    for each in result.remaining:
        yield f"{result.id}: still held {_terms(each)}"


def _list(session: Session, as_csv: bool) -> None:
    store = session.open()
    show = session.listing("id key reason until time user address present", as_csv)
    for each in store.holds():
        absent = "" if each.present else "  (the object is not in this root)"
        show(each, f"{each.id}  {each.time}  {each.user}  {_terms(each)}{absent}")


@command("hold", "ark:12345/6 --reason 'Case 17/2030' --until 2040-01-01")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--reason", metavar="TEXT", help="Why. It is needed to place or release a hold.")
@click.option("--until", metavar="DATE", help="The hold ends by itself when this day begins.")
@click.option("--release", is_flag=True, help="End the objects' holds.")
@click.option("--key", "keys", metavar="KEY", multiple=True, help="Release only this hold.")
@shared.person_options
@shared.csv_option
def hold(
    session: Session,
    ids: tuple[str, ...],
    until: str | None,
    release: bool,
    keys: tuple[str, ...],
    as_csv: bool,
    **author: Any,
) -> None:
    """Keep objects from being removed, or list the holds.

    A held object cannot be purged, erased from or rolled back, in any copy that sync has reached.
    Without an ID, the holds in force are listed.
    """
    if not ids:
        if release or keys or until is not None or any(x is not None for x in author.values()):
            raise UsageError("name at least one object")
        _list(session, as_csv)
        return
    if as_csv:
        raise UsageError("--csv is for the list of holds, which takes no ID")
    if author["reason"] is None:
        raise UsageError("give a --reason; to list the holds, name no object")
    if release and until is not None:
        raise UsageError("a release takes no --until")
    if keys and not release:
        raise UsageError("--key is only for --release")
    store = session.open()
    if release:
        for result in store.release(ids, keys=keys, **author):
            session.warn(result.findings)
            session.report(result, *_release_lines(result))
        return
    for each in store.hold(ids, until=until, **author):
        session.warn(each.findings)
        session.report(each, f"{each.id}: held {_terms(each)}")
