"""find, status and serve."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import click

from ..model.display import count, size
from . import shared, units
from .session import Session, command

if TYPE_CHECKING:
    from ..health.standing import Checks
    from ..health.status import Status

_STATES = ("current", "behind", "missing", "diverged", "ahead", "damaged", "extra")
_HOLDINGS = "objects versions files bytes stored_bytes unreadable below"
_CHECKS = "never_checked failing oldest_check newest_check"


@command("find", "'*.tif' --larger 100MB --since 2030-01")
@click.argument("glob", required=False)
@click.option("--id", metavar="GLOB", help="Only in the objects whose identifier matches.")
@click.option("--digest", metavar="HEX", help="A digest, its beginning, or a fixity value.")
@click.option("--like", metavar="FILE", type=shared.FILE, help="With the same bytes as this file.")
@click.option("--larger", metavar="SIZE", type=units.size, help="Such as 500MB.")
@click.option("--since", metavar="DATE", type=units.moment, help="Added or changed since then.")
@click.option("--all-versions", is_flag=True, help="Look in every version, not only in the heads.")
@click.option("--format", metavar="PUID|MIME|unknown", help="Such as fmt/353 or image/tiff.")
@click.option("--misnamed", is_flag=True, help="Whose extension does not fit their format.")
@shared.question_options
def find(session: Session, as_csv: bool, **criteria: Any) -> None:
    """Find files in all objects, by name, digest, size, date or format.

    A GLOB without / matches a file's name at any depth, in any letter case.
    """
    found = session.open().find(**criteria)
    has_found = False
    asks = criteria["format"] is not None or criteria["misnamed"]
    show = session.listing(
        "id version path digest size added" + (" puid note" if asks else ""), as_csv
    )
    with session.showing_log("WARNING") if asks and not session.verbose else nullcontext():
        for item in found:
            has_found = True
            line = f"{item.id}  {item.version}  {shared.size_or_lost(item.size)}  {item.path}"
            opinion = "; ".join(filter(None, (item.puid or "unknown", item.note)))
            show(item, f"{line}  ({opinion})" if asks else line)
    if not (has_found or session.json or session.quiet):
        session.aside("ocflstore: no file matches")


@command("status", "--replica /mnt/replica --check")
@click.argument("id", required=False)
@shared.state_option
@shared.replicas_option
@click.option("--min-copies", metavar="N", type=click.IntRange(1), help="Fail below N good copies.")
@click.option("--check", is_flag=True, help="Fail unless the verdict is good.")
@shared.question_options
def status(
    session: Session,
    replicas: tuple[str, ...],
    min_copies: int | None,
    check: bool,
    as_csv: bool,
    **options: Any,
) -> int:
    """Show holdings, checks and copies, with the verdict and what to do.

    With an ID, show that object's versions, checks and copies.
    """
    from ..health.headline import concern_lines
    from ..health.status import status

    found = status(session.open(), replicas=replicas or None, min_copies=min_copies, **options)
    is_short = min_copies is not None and found.below > 0
    code = 5 if any(copy.error for copy in found.copies) else 0
    if is_short or (check and found.verdict != "good"):
        code = 1
    if as_csv:
        add = session.listing(
            f"root {_HOLDINGS} {' '.join(_STATES)} {_CHECKS} error drafts pending verdict", as_csv
        )
        add(found._asdict() | _check_cells(found.checks))
        for copy in found.copies:
            add(copy._asdict() | _check_cells(copy.checks))
    elif check and session.quiet:
        if code:
            session.show(found, *concern_lines(found.concerns))
    else:
        lines = list(_lines(found))
        if is_short:
            lines.append(f"FEWER THAN {min_copies} GOOD COPIES: {count(found.below, 'object')}")
        lines += (f"verdict: {found.verdict}", *concern_lines(found.concerns))
        (session.show if code or min_copies is None else session.report)(found, *lines)
    return code


@command("serve", "--port 8080")
@click.option("--host", default="127.0.0.1", help="The address to listen on. Default: 127.0.0.1.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8080,
    metavar="N",
    help="Default: 8080. 0 takes a free one.",
)
@click.option(
    "--allow-host", "hosts", metavar="NAME", multiple=True, help="Answer under this name too."
)
@shared.state_option
@shared.replicas_option
def serve(
    session: Session,
    host: str,
    port: int,
    hosts: tuple[str, ...],
    state: str | None,
    replicas: tuple[str, ...],
) -> None:
    """Show the archive in a web browser, read-only.

    It has no login, so anybody who can reach the port can read everything. Ctrl-C ends it.
    """
    from .. import web

    web.require("flask", "waitress")
    from ..web import server

    def announce(url: str, is_loopback: bool) -> None:
        if not is_loopback:
            session.aside(
                "ocflstore: warning: there is no login, so anybody who can reach this address can "
                "read the whole archive; put it behind a reverse proxy that has one"
            )
        session.show({"url": url}, f"serving at {url}; Ctrl-C ends it")
        sys.stdout.flush()

    application = web.wsgi_application(
        session.open(), state=state, replicas=replicas or None, hosts=(*hosts, host)
    )
    with nullcontext() if session.verbose else session.showing_log("WARNING"):
        server.serve(application, host, port, announce)


def _check_cells(checks: Checks | None) -> dict[str, Any]:
    values = (checks.never, checks.failing, checks.oldest, checks.newest) if checks else ()
    return dict(zip(_CHECKS.split(), values, strict=False))


def _lines(found: Status) -> Iterator[str]:
    name = found.id or found.root
    yield f"{name}, as seen at {found.refreshed}" if found.refreshed else name
    objects = "" if found.id else f"{count(found.objects, 'object')}, "
    yield (
        f"  holds: {objects}{count(found.versions, 'version')}; {count(found.files, 'file')} of "
        f"{size(found.bytes)} now, and {size(found.stored_bytes)} stored"
    )
    if found.drafts:
        yield f"  not yet committed: {count(found.drafts, 'draft')}"
    for entry in found.history:
        words = (
            f"{entry.version} (draft)" if entry.mutable_head else entry.version,
            entry.created,
            entry.user,
            entry.message,
        )
        yield "    " + "  ".join(filter(None, words))
    yield f"  content last audited: {found.checks.in_words()}"
    for label, number in found.checks.by_age.items():
        if number and not found.id:
            yield f"    {label.lower()}: {count(number, 'object')}"
    if found.checks.vanished:
        yield f"  VANISHED: {count(found.checks.vanished, 'object')}"
    if found.unreadable:
        yield f"  UNREADABLE: {count(found.unreadable, 'object')}"
    if found.local_journal:
        yield f"  {_outside(found.local_journal)}"
    if not found.copies:
        yield "  replicas: none was named"
    for copy in found.copies:
        states = [
            (getattr(copy, state), state) for state in (*_STATES, "pending") if getattr(copy, state)
        ]
        texts = [state if found.id else f"{number:,} {state}" for number, state in states]
        standing = f"NOT SEEN: {copy.error}" if copy.error else ", ".join(texts) or "empty"
        yield f"  replica {copy.root}: {standing}"
        if copy.checks:
            yield f"    content last audited: {copy.checks.in_words()}"
        if copy.local_journal:
            yield f"    {_outside(copy.local_journal)}"


def _outside(file: str) -> str:
    return f"its journal is not all in the root, but in {file}; 'upgrade --journal' moves it there"
