"""Having a program of the user's, such as a virus scanner, pass a source before it is stored."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from ..backends.locate import Location, as_local, is_local, open_backend
from ..backends.oserrors import storage_error
from ..commit.begin import begin
from ..model.errors import OcflStoreError, RefusedError
from ..model.findings import CHECK_FAILED, Finding
from ..model.inventory import Inventory
from ..model.paths import check_logical_paths, join
from ..model.results import PutResult
from ..root.event_log import FOLDER, SourceCheck, as_file, event_now
from ..root.root import Root
from ..transfer.programs import ProgramError, run_program
from ..transfer.trees.sources import OpenSource
from .options import PutOptions

_OBJECTION = 1
"""The exit code by which scanners say that they have found something. Others mean trouble."""


class Vetting:
    def __init__(self, options: PutOptions, source: OpenSource) -> None:
        """Raises unless the program passes the source."""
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
        options = self._options
        try:
            ending = run_program([*options.check_command, path], options.check_within)
        except ProgramError as error:
            raise self._refusal("check-broken", "could not be checked", str(error)) from error
        cause = str(ending._replace(program=self._program))
        if ending.code == _OBJECTION:
            raise self._refusal(CHECK_FAILED, "has failed its check", cause)
        if ending.code:
            raise self._refusal("check-broken", "could not be checked", cause)

    def _refusal(self, code: str, outcome: str, cause: str) -> RefusedError:
        message = f"{self._source.label} {outcome}, so nothing was stored"
        return RefusedError(message, findings=[Finding(code, "error", cause)])

    def confirm(self) -> None:
        """Raise if the source is no longer what was checked."""
        self._source.check_unchanged()
        if _outline(self._paths) != self._before:
            raise RefusedError(
                f"{self._source.label} has changed since its check began, so nothing was stored; "
                "try again when it is at rest"
            )

    def concluded(self, root: Root, result: PutResult) -> list[Finding]:
        """Log the pass. If this writer dies first, a rerun that changes nothing does so."""
        kind = "virus check" if self._options.virus_check else "check"
        findings = [Finding("check-passed", "note", f"it has passed the {kind} by {self._program}")]
        try:
            if not self._options.dry_run:
                self._log(root, result)
        except OcflStoreError as error:
            message = f"the object has no event of that check: {error}; repeat the deposit"
            findings.append(Finding("not-recorded", "warning", message))
        return findings

    def _log(self, root: Root, result: PutResult) -> None:
        current = root.current(result.id)
        tag = self._tag(current.inventory, result)
        logged = root.backend.entries(join(current.path, FOLDER))
        if any(entry.path.endswith(f"-{tag}.json") for entry in logged):
            return
        check = SourceCheck(self._program, result.version, self._options.virus_check)
        with begin(root, result.id) as transaction, transaction.exclusive():
            transaction.write_file(*as_file(event_now(result.id, check), tag))

    def _tag(self, inventory: Inventory, result: PutResult) -> str:
        """The same for each pass of one version by one command."""
        made = result.revision or inventory.info(inventory.resolve(result.version)).created
        facts = result.version, made, self._options.check_command, self._options.virus_check
        return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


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
