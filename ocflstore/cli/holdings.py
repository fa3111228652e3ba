"""formats and report."""

from typing import Any

import click

from ..model.display import count, size
from ..model.findings import passes
from . import shared, units
from .session import Session, command


@command("formats", "--max-time 2h")
@click.argument("id", required=False)
@click.option("--max-time", type=units.duration, help="Begin no file after this time.")
@click.option("--max-bytes", type=units.size, help="Identify no more content than this.")
@shared.question_options
def formats(session: Session, as_csv: bool, **options: Any) -> int:
    """Show the holdings by file format.

    Siegfried identifies each content once, with PRONOM's signatures. If it is stopped, the next
    run goes on. 'find --format' lists the files.
    """
    found = session.open().formats(**options)
    show = session.listing("puid name version mime files bytes objects", as_csv)
    for each in found.formats:
        name = " ".join(filter(None, (each.name, each.version)))
        amounts = f"{count(each.files, 'file'):>15}  {size(each.bytes):>10}"
        show(each, f"{each.puid or '-':11}{amounts}  {count(each.objects, 'object'):>15}  {name}")
    for line in session.finding_lines(found.findings):
        session.aside(line.lstrip())
    if found.misnamed and not (session.quiet or session.json or as_csv):
        session.aside(f"ocflstore: 'find --misnamed' lists {count(found.misnamed, 'file')}")
    return 0 if passes(found.findings) else 1


@command("report", "2030.html --since 2030 --until 2031")
@click.argument("file", metavar="FILE.html", type=shared.FILE)
@click.option("--since", metavar="DATE", type=units.moment, help="Default: a year before its end.")
@click.option("--until", metavar="DATE", type=units.moment, help="Up to, and not including, this.")
@shared.replicas_option
@shared.state_option
def report(session: Session, file: str, replicas: tuple[str, ...], **options: Any) -> int:
    """Write a period's account, for a director or an auditor.

    It is one page: deposits, holdings, formats, checks, losses, repairs, removals and nights.
    """
    from ..jobs.account.job import report

    found = report(session.open(), file, replicas=replicas or None, **options)
    counts = (
        f"{count(found.deposits, 'deposit')}, {count(found.checks, 'check')}, "
        f"{found.losses:,} lost or damaged, {count(found.repairs, 'repair')}, "
        f"{count(found.removals, 'removal')}"
    )
    session.report(found, f"wrote {file}: {counts}; the verdict is {found.verdict}")
    for line in () if session.json else session.finding_lines(found.findings):
        session.aside(line.lstrip())
    return 0 if passes(found.findings) else 1
