"""mv, rm and revert."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from . import shared
from .session import Session, command, options

if TYPE_CHECKING:
    from ..deposit.edit import Edit

_edit_options = options(
    shared.metadata_options,
    shared.expect_head_option,
    shared.verify_option,
    click.option("--strict", is_flag=True, help="Fail on a warning that data may be lost."),
)


@contextmanager
def _editing(session: Session, id: str, settings: dict[str, Any]) -> Iterator[Edit]:
    with session.open().edit(id, create=False, **settings) as edit:
        yield edit
    if edit.result:
        shared.report_put(session, edit.result)


@command("mv", "ark:12345/6 report.pdf final/report.pdf")
@click.argument("id")
@click.argument("old")
@click.argument("new")
@shared.reseal_option
@_edit_options
def mv(session: Session, id: str, old: str, new: str, **settings: Any) -> None:
    """Rename a file or folder, in a new version."""
    with _editing(session, id, settings) as edit:
        edit.rename(old, new)


@command("rm", "ark:12345/6 draft.doc")
@click.argument("id")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@shared.reseal_option
@_edit_options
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
@_edit_options
def revert(
    session: Session, id: str, version: str, paths: tuple[str, ...], **settings: Any
) -> None:
    """Bring back an earlier state, or some of its files, as a new version."""
    with _editing(session, id, settings) as edit:
        edit.revert(version, paths)
