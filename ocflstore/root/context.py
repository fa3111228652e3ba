"""An open root with the settings that it was opened with. A `Store` hands this to the jobs."""

from typing import TYPE_CHECKING, NamedTuple

from ..backends.locate import Location, default_jobs
from ..backends.options import S3Options
from ..model.types import Progress
from .root import Root

if TYPE_CHECKING:
    from ..transfer.pipeline import Pipeline


class Context(NamedTuple):
    root: Root
    s3: S3Options | None
    jobs: int | None
    """As the user gave it."""
    owns_backend: bool
    """False if the caller has made the backend, and so must close it."""
    name: str | None = None
    """`@name`, if it was opened by that."""

    def pipeline(self, progress: Progress | None, *others: Location) -> "Pipeline":
        """For a transfer between the root and `others`."""
        from ..transfer.pipeline import Pipeline

        jobs = self.jobs or max(self.root.jobs, default_jobs(*others))
        return Pipeline(jobs, progress, is_by_cores=not self.jobs)
