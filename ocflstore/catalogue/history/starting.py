"""Giving a journal to a root that has none, and a name of its own to a clone."""

import os

from ...commit.begin import changing_root
from ...journal.marker import new_marker, read_marker
from ...model.errors import StorageError
from ...model.inventory import JOURNAL_MARKER
from ...root.root import Root
from .journal import Journal
from .local import existing_state


def start_journal(root: Root, state: str | os.PathLike[str] | None, dry_run: bool) -> None:
    """It may be repeated, also to bring in what another state file knows."""
    file = existing_state(state)
    root.refresh()
    root.require_writable()
    with Journal(root, file) as journal:  # This shows whether the state file can be read.
        if dry_run:
            return
        if not journal.has_marker:
            mark(root)
    with Journal(root, file) as journal:
        journal.save()
        if journal.local_file:
            raise StorageError(
                f"{root.name} did not take all of its journal, which stays in {journal.local_file}"
            )


def mark(root: Root) -> None:
    """Give the root a marker, unless another run has just done so."""
    with changing_root(root.backend) as transaction:
        if not read_marker(root.backend):
            transaction.write_file(JOURNAL_MARKER, new_marker())


def set_apart(root: Root) -> None:
    """For a clone of a whole disk, in which even the marker's stamp is that of the original."""
    with changing_root(root.backend) as transaction:
        transaction.write_file(JOURNAL_MARKER, read_marker(root.backend) or new_marker())
