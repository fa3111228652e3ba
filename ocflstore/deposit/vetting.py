"""Having a program of the user's, such as a virus scanner, pass a source before it is stored."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..backends.locate import Location, as_local, is_local, open_backend
from ..backends.oserrors import storage_error
from ..commit.begin import begin
from ..model.errors import OcflStoreError, RefusedError
from ..model.file_facts import FACTS_FILE
from ..model.findings import CHECK_FAILED, Finding
from ..model.paths import check_logical_paths, join
from ..model.results import PutResult
from ..root.event_log import FOLDER, SourceCheck, as_file, event_now
from ..root.root import Root
from ..transfer.programs import Ending, ProgramError, run_program
from ..transfer.trees.sources import OpenSource
from ..transfer.trees.stream import StreamTree
from .options import PutOptions

_OBJECTION = 1
"""The exit code by which scanners say that they have found something. Others mean trouble."""


class Vetting:
    def __init__(self, root: Root, options: PutOptions, source: OpenSource) -> None:
        """Raises unless the program passes the source."""
        self._root = root
        self._options = options
        self._source = source
        self._program = os.path.basename(options.check_command[0])
        # A scanner follows no links, so it is given a copy of what they lead to.
        self._paths = [] if options.symlinks == "follow" else _local_paths(options.source)
        self._before = _outline(self._paths)
        for path in self._paths:
            self._run(path)
        if not self._paths:
            with _copy_of(source) as path:
                self._run(path)
        self.confirm()

    def _run(self, path: str) -> None:
        try:
            ending = self._ending_for(path)
            has_objected = ending.code == _OBJECTION and self._is_sane()
        except ProgramError as error:
            raise self._broken(str(error)) from error
        if has_objected:
            message = f"{self._source.label} has failed its check, so nothing was stored"
            findings = [Finding(CHECK_FAILED, "error", str(ending)), *self._about_earlier_deposit()]
            raise RefusedError(message, findings=findings)
        if ending.code:
            raise self._broken(str(ending))

    def _ending_for(self, path: str) -> Ending:
        ending = run_program([*self._options.check_command, path], self._options.check_within)
        return ending._replace(program=self._program)

    def _is_sane(self) -> bool:
        """A script that crashes also exits with 1. A virus scanner must pass a harmless file."""
        if not self._options.virus_check:
            return True
        with _copy_of(OpenSource(StreamTree(iter([b"Hello\n"]), "hello.txt"), "", True)) as path:
            return not self._ending_for(path).code

    def _about_earlier_deposit(self) -> Iterator[Finding]:
        with suppress(OcflStoreError):
            if self._options.id and self._root.has(self._options.id):
                message = "an earlier deposit of this object is stored, and may have the same files"
                yield Finding("stored-before", "warning", message)

    def _broken(self, cause: str) -> RefusedError:
        message = f"{self._source.label} could not be checked, so nothing was stored"
        return RefusedError(message, findings=[Finding("check-broken", "error", cause)])

    def confirm(self) -> None:
        """Raise if the source is no longer what was checked."""
        self._source.check_unchanged()
        if _outline(self._paths) != self._before:
            raise RefusedError(
                f"{self._source.label} has changed since its check began, so nothing was stored; "
                "try again when it is at rest"
            )

    def concluded(self, result: PutResult) -> list[Finding]:
        """Log the pass. If this writer dies first, a rerun that changes nothing does so."""
        kind = "virus check" if self._options.virus_check else "check"
        findings = [Finding("check-passed", "note", f"it has passed the {kind} by {self._program}")]
        try:
            if not self._options.dry_run:
                self._log(result)
        except OcflStoreError as error:
            message = f"the object has no event of that check: {error}; repeat the deposit"
            findings.append(Finding("not-recorded", "warning", message))
        return findings

    def _log(self, result: PutResult) -> None:
        root, options = self._root, self._options
        inventory = (current := root.current(result.id)).inventory
        version = inventory.resolve(result.version)
        all_files = len(inventory.state(version).keys() - {FACTS_FILE})
        files = min(len(self._source.tree.files), all_files) if options.merge else all_files
        check = SourceCheck(
            self._program,
            options.virus_check,
            files,
            all_files,
            version,
            inventory.info(version).created,
            result.revision,
        )
        tag = hashlib.sha256(ascii((check, options.check_command)).encode()).hexdigest()[:16]
        logged = root.backend.entries(join(current.path, FOLDER))
        if not any(entry.path.endswith(f"-{tag}.json") for entry in logged):
            with begin(root, result.id) as transaction, transaction.exclusive():
                transaction.write_file(*as_file(event_now(result.id, check), tag))


def _local_paths(source: Location) -> list[str]:
    """They are absolute, so none looks like an option. There are none unless all are local."""
    parts = [as_local(part) for part in (source if isinstance(source, list | tuple) else [source])]
    return [os.path.realpath(part) for part in parts] if all(map(is_local, parts)) else []


def _outline(paths: list[str]) -> str:
    """Differs once anything at or below the paths has been added, removed or changed."""
    digest = hashlib.sha256()
    for top in paths:
        below = (os.path.join(at, x) for at, dirs, files in os.walk(top) for x in (*dirs, *files))
        for path in sorted([top, *below]):
            try:
                status = os.lstat(path)
                facts: object = status.st_size, status.st_mtime_ns, status.st_ctime_ns
            except OSError as error:
                facts = error.errno
            digest.update(ascii((path, facts)).encode())
    return digest.hexdigest()


@contextmanager
def _copy_of(source: OpenSource) -> Iterator[str]:
    tree = source.packed or source.tree
    tree.keep()
    check_logical_paths(tree.files.keys())
    try:
        scratch = tempfile.TemporaryDirectory(prefix="ocflstore-", ignore_cleanup_errors=True)
    except OSError as error:
        raise storage_error(error, "create", "a temporary folder") from error
    with scratch as folder:
        disk = open_backend(folder).writable
        assert disk
        for path, size in tree.files.items():
            with disk.writer(path, size).finishing() as writer:
                for chunk in tree.chunks(path):
                    writer.write(chunk)
        is_file = tree.files and (source.is_file or source.packed)
        yield os.path.join(os.path.abspath(folder), next(iter(tree.files)) if is_file else "")
