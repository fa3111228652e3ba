"""What a writer does about interrupted writes, as values. All their wording is here."""

from enum import Enum
from typing import NamedTuple

from ..model.errors import StorageError


class Deed(Enum):
    """Each value has the words for having done it, and those for a dry run."""

    LEAVE_ALONE = "left alone: a writer is at work", "would be left alone: a writer is at work"
    TAKE_OVER = "took over from an interrupted write", "would take over from an interrupted write"
    FINISH_COMMIT = "finished the commit of {}", "would finish the commit of {}"
    RESTORE_INVENTORY = (
        "restored the root inventory from {}",
        "would restore the root inventory from {}",
    )
    # Only taking a writer's lock shows that it is dead, and a dry run takes none.
    REMOVE_WORK_FILES = (
        "removed the work files of an interrupted write",
        "would remove the work files of a write, unless it is still running",
    )
    REMOVE_ALL_WORK_FILES = (
        "removed the work files of {} interrupted writes",
        "would remove the work files of {} writes, unless they are still running",
    )
    REMOVE_UPLOADS = (
        "removed {} files of an unfinished write",
        "would remove {} files of an unfinished write",
    )
    ABORT_UPLOADS = (
        "aborted {} abandoned multipart uploads",
        "would abort {} abandoned multipart uploads",
    )
    EXPIRE_UPLOADS = "removed {} abandoned uploads", "would remove {} abandoned uploads"
    FINISH_REVISION = "finished a change to the draft", "would finish a change to the draft"
    UNDO_REVISION = (
        "removed the files of an unfinished change to the draft",
        "would remove the files of an unfinished change to the draft",
    )
    REMOVE_SPENT_DRAFT = (
        "removed the draft that has become {}",
        "would remove the draft that has become {}",
    )
    FINISH_REWRITE = "finished the {}", "would finish the {}"
    UNDO_REWRITE = (
        "removed the files of an unfinished rewrite",
        "would remove the files of an unfinished rewrite",
    )
    GIVE_UP_RENAMING = "gave up the renaming of {!r}", "would give up the renaming of {!r}"
    GIVE_UP_PURGE = (
        "gave up a purge that had deleted nothing",
        "would give up a purge that had deleted nothing",
    )
    FINISH_PURGE = "finished a purge", "would finish a purge"
    RESTORE_DECLARATION = "restored {}", "would restore {}"
    FINISH_UPGRADE = "finished the upgrade of the root", "would finish the upgrade of the root"


class Action(NamedTuple):
    deed: Deed
    subject: str | int = ""
    """The version, name or number that the deed's words leave room for."""
    cause: StorageError | None = None
    """Why something was given up."""

    def text(self, dry_run: bool = False) -> str:
        done, foreseen = self.deed.value
        words: str = (foreseen if dry_run else done).format(self.subject)
        return f"{words}: {self.cause}" if self.cause else words
