"""The files at the top of a root that travel between copies, apart from its removal record."""

from ..commit.begin import changing_root
from ..model.errors import OcflStoreError
from ..model.findings import Finding
from ..root.root import Root
from . import side_files
from .side_files import Folder


def copy(source: Root, target: Root, dry_run: bool) -> tuple[list[str], list[Finding]]:
    """Bring the target's up to date. A failure is a finding, so that it hides nothing else."""
    names: list[str] = []
    try:
        files, findings = side_files.of_root(source)
        other = Folder(target.backend, "", side_files.of_root(target)[0] if files else {})
    except OcflStoreError as error:
        return [], [Finding("not-copied", "warning", str(error))]
    for name, entry in sorted(files.items()):
        own = Folder(source.backend, "", {name: entry})
        try:
            if side_files.outdated(own, other, is_suspect=True):
                if not dry_run:
                    with changing_root(target.backend) as transaction:
                        findings += side_files.copy(own, transaction, [name])
                names.append(name)
        except OcflStoreError as error:
            findings.append(Finding("not-copied", "warning", str(error), name))
    return names, findings


def restore(source: Root, target: Root, dry_run: bool) -> list[str]:
    """Restore the files that the target has lost, and replace none."""
    theirs, ours = (Folder(x.backend, "", side_files.of_root(x)[0]) for x in (source, target))
    names = side_files.absent(theirs, ours)
    if names and not dry_run:
        with changing_root(target.backend) as transaction:
            list(side_files.copy(theirs, transaction, names))
    return names
