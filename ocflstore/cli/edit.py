"""mv, rm and revert, and commit and discard for a draft."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from ..model.display import count, size
from . import deposit_options, shared, units
from .session import Session, command

if TYPE_CHECKING:
    from ..deposit.edit import Edit


@contextmanager
def _editing(session: Session, id: str, settings: dict[str, Any]) -> Iterator[Edit]:
    with session.open().edit(id, create=False, **settings) as edit:
        yield edit
    if edit.result:
        shared.report_put(session, edit.result)


@command("mv", "ark:12345/6 report.pdf final/report.pdf")
@click.argument("id")
@click.argument("old")
@click.argument("new", type=units.inner_path)
@deposit_options.reseal_option
@deposit_options.edit_options
def mv(session: Session, id: str, old: str, new: str, **settings: Any) -> None:
    """Rename a file or folder, in a new version."""
    with _editing(session, id, settings) as edit:
        edit.rename(old, new)


@command("rm", "ark:12345/6 draft.doc")
@click.argument("id")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@deposit_options.reseal_option
@deposit_options.edit_options
def rm(session: Session, id: str, paths: tuple[str, ...], **settings: Any) -> None:
    """Remove files or folders, in a new version.

    Earlier versions keep them.
    """
    with _editing(session, id, settings) as edit:
        # Files before the folders that hold them, so that naming both is no error.
        for path in sorted({path.rstrip("/") for path in paths}, reverse=True):
            edit.remove(path)


@command("revert", "ark:12345/6 v1 report.pdf")
@click.argument("id")
@click.argument("version", metavar="V")
@click.argument("paths", metavar="[PATH]...", nargs=-1)
@deposit_options.edit_options
def revert(
    session: Session, id: str, version: str, paths: tuple[str, ...], **settings: Any
) -> None:
    """Bring back an earlier state, or some of its files, as a new version."""
    with _editing(session, id, settings) as edit:
        edit.revert(version, paths)


@command("commit", 'ark:12345/6 -m "All pages are in"')
@click.argument("id")
@shared.metadata_options
@shared.expect_head_option
@shared.expect_revision_option
@shared.verify_option
def commit(session: Session, id: str, **settings: Any) -> None:
    """Make an object's draft its next version."""
    with session.progress("Committing"):
        result = session.open().commit(id, **settings)
    session.warn(result.findings)
    line = f"{id}: there is no draft to commit; the head is {result.version}"
    if result.changed:
        amounts = shared.change_counts(result)
        unread = "" if result.verified else "; its files were not read, only seen to be there"
        line = f"{id}: committed the draft as {result.version}: {amounts}{unread}"
    session.report(shared.put_record(result), line)


@command("discard", "ark:12345/6")
@click.argument("id")
@shared.expect_revision_option
@shared.dry_run_option
def discard(session: Session, id: str, expect_revision: str, dry_run: bool) -> None:
    """Delete an object's draft, with the files that only it has."""
    result = session.open().discard(id, expect_revision=expect_revision, dry_run=dry_run)
    amount = f"{count(result.files, 'file')}, {size(result.bytes)}"
    done = f"{'would discard' if dry_run else 'discarded'} the draft ({amount})"
    line = f"{id}: {done if result.discarded else 'there is no draft'}; the head is {result.head}"
    session.report({**vars(result), "dry_run": dry_run}, line)
