"""The rules of extension 0005, for a draft."""

import re
from collections.abc import Callable, Collection

from ..model.digests import CONTENT_ALGORITHMS
from ..model.inventory import DRAFT_FOLDER, INVENTORY, MUTABLE_HEAD, sidecar_digest
from ..model.inventory_text import Text, digest_of_text
from ..model.versions import version_number
from .inventory import Reading
from .report import Report

_MARKERS = f"{MUTABLE_HEAD}/revisions"
_ROOT_SIDECAR = f"{MUTABLE_HEAD}/root-{INVENTORY}"
_REVISION = re.compile(r"r([1-9][0-9]{0,17})")


class MutableHead:
    def __init__(
        self, files: Collection[str], read: Callable[[str], bytes | None], report: Report
    ) -> None:
        """`files` are those in the extension's folder, by their paths in the object."""
        self._files = files
        self._read = read
        self._report = report

    def _error(self, rule: str, message: str, path: str) -> None:
        self._report.remark(f"mutable-head-{rule}", "error", message, path)

    def report_lost_inventory(self) -> None:
        message = "the mutable HEAD has files but no inventory, so its state is lost"
        self._error("inventory", message, f"{DRAFT_FOLDER}/{INVENTORY}")

    def check(self, own: Reading, root: Reading, root_data: Text | None) -> None:
        self._check_root_sidecar(root, root_data)
        self._check_version(own, root)
        content = f"{DRAFT_FOLDER}/{own.content_directory}/"
        self._check_markers(self._check_content(own, content))
        sidecars = (f"{DRAFT_FOLDER}/{INVENTORY}.", f"{_ROOT_SIDECAR}.")
        allowed = {start + name for start in sidecars for name in CONTENT_ALGORITHMS}
        for path in sorted(set(self._files) - allowed - {f"{DRAFT_FOLDER}/{INVENTORY}"}):
            if not path.startswith((content, f"{_MARKERS}/")):
                self._error("structure", "this file may not be in a mutable HEAD", path)

    def _check_root_sidecar(self, root: Reading, root_data: Text | None) -> None:
        if root_data is None or root.algorithm not in CONTENT_ALGORITHMS:
            return
        path = f"{_ROOT_SIDECAR}.{root.algorithm}"
        if (copy := self._read(path)) is None:
            self._error("base", "the copy of the root inventory's sidecar is missing", path)
        elif sidecar_digest(copy) != digest_of_text(root.algorithm or "", root_data):
            self._error("base", "the mutable HEAD was made from another root inventory", path)

    def _check_version(self, own: Reading, root: Reading) -> None:
        number, before = version_number(own.head or ""), version_number(root.head or "")
        if number and before and number != before + 1:
            message = f"its version is {own.head}, but must be the one after {root.head}"
            self._error("version", message, own.path)

    def _check_content(self, own: Reading, content: str) -> set[int]:
        """Return the revisions that have content."""
        if own.manifest is None:
            return set()
        listed = set(own.content_paths())
        for path in sorted(self._files):
            if path.startswith(content) and path not in listed:
                self._error("content", "this file is not in the mutable HEAD's manifest", path)
        revisions, state = set(), own.states.get(own.head or "")
        for digest, paths in own.manifest.items():
            for path in (path for path in paths if path.startswith(MUTABLE_HEAD)):
                folder, slash, _ = path.removeprefix(content).partition("/")
                if slash and (match := _REVISION.fullmatch(folder)):
                    revisions.add(int(match[1]))
                else:
                    self._error("content", "this file is not in the folder of a revision", path)
                if state is not None and digest not in state:
                    self._error("content", "the mutable HEAD's state does not use this file", path)
        return revisions

    def _check_markers(self, with_content: set[int]) -> None:
        marked = set()
        for path in sorted(path for path in self._files if path.startswith(f"{_MARKERS}/")):
            name = path.removeprefix(f"{_MARKERS}/")
            if not (match := _REVISION.fullmatch(name)):
                self._error("revisions", "a marker's name must be 'r' and a positive number", path)
                continue
            marked.add(int(match[1]))
            if self._read(path) != name.encode():
                self._error("revisions", f"this marker must hold exactly {name!r}", path)
        if not marked:
            self._error("revisions", "there is no revision marker", _MARKERS)
        elif (latest := max(with_content, default=0)) > max(marked):
            message = f"r{latest} has content, but the last marker is r{max(marked)}"
            self._error("revisions", message, _MARKERS)
        elif len(marked) < max(marked):
            # Only the last marker keeps writers apart, and ocfl-java has left HEADs like this.
            message = f"there are {len(marked)} markers for {max(marked)} revisions"
            self._report.remark("mutable-head-revisions", "warning", message, _MARKERS)
