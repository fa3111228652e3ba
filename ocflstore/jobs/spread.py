"""The walk of a root, spread over a job's executor so that one process does not hold it back."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..model.errors import OcflStoreError, Setbacks, StorageError
from ..model.meter import counted
from ..root.root import Naming
from ..root.walk.branches import Branch, walk_branch
from ..root.walk.folders import top_folders
from ..root.walk.sighting import Sighting
from ..validation.report import Report
from .handle import Handle
from .runner import Runner, Task

_Named = tuple[list[tuple[str | None, str]], dict[str, OcflStoreError]]


def walk(
    runner: Runner,
    handle: Handle,
    setbacks: Setbacks,
    report: Report | None = None,
    *,
    whole: bool = False,
) -> Iterator[Sighting]:
    """As `Root.walk`, in no fixed order. With mere threads, it is just that walk."""

    def in_branches() -> Iterator[Sighting]:
        task, folders = _Walk(handle, whole), sorted(top_folders(handle.root.backend))
        while folders:
            branches, folders = runner.map(task, folders), []
            for branch in branches:
                folders += branch.rest
                for path, error in branch.unlisted.items():
                    setbacks.add(path, error)
                if report:
                    report.take(branch.findings)
                yield from branch.sightings

    if runner.is_elsewhere:
        return counted("Finding objects", in_branches())
    return handle.root.walk(setbacks, report, whole=whole)


def objects(
    runner: Runner,
    handle: Handle,
    setbacks: Setbacks,
    naming: Naming = Naming.AS_STATED,
    *,
    copies: bool = False,
) -> Iterator[tuple[str | None, str]]:
    """As `Root.objects`, in no fixed order."""
    if not runner.is_elsewhere:
        yield from handle.root.objects(setbacks, naming, copies=copies)
        return
    paths = (sighting.path for sighting in walk(runner, handle, setbacks))
    for found, errors in runner.map(_Identify(handle, naming, copies), paths):
        for path, error in errors.items():
            setbacks.add(path, error)
        yield from found


def _setback(error: Exception) -> OcflStoreError:
    return error if isinstance(error, StorageError) else StorageError(repr(error))


@dataclass
class _Walk(Task[str, Branch]):
    handle: Handle
    whole: bool

    def one(self, item: str) -> Branch:
        root = self.handle.root
        return walk_branch(root.backend, item, Report(root.spec), self.whole)

    def failed(self, item: str, error: Exception) -> Branch:
        return Branch([], [], (), {item: _setback(error)})


@dataclass
class _Identify(Task[str, _Named]):
    handle: Handle
    naming: Naming
    copies: bool

    def one(self, item: str) -> _Named:
        setbacks = Setbacks()
        found = self.handle.root.objects(
            setbacks, self.naming, copies=self.copies, sightings=[Sighting(item)]
        )
        return list(found), setbacks.errors

    def failed(self, item: str, error: Exception) -> _Named:
        return [], {item: _setback(error)}
