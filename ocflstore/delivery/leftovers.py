"""What `--overwrite` would leave inside a package that is delivered as a folder."""

from collections.abc import Collection, Iterator, Mapping

from ..backends.base import Backend
from ..model.display import count
from ..model.errors import ConflictError
from ..model.findings import Finding
from ..model.paths import folders_of, join
from ..packages.bagit.names import DECLARATION, PAYLOAD, describes_payload, is_payload
from ..packages.registry import MARKERS, PLAIN
from ..transfer.destination import is_staged

_REPRESENTATIONS = "representations"
_OF_PACKAGES = {PAYLOAD, _REPRESENTATIONS, *folders_of(MARKERS)}


def about_leftovers(
    backend: Backend, packages: Mapping[str, str], paths: Collection[str]
) -> list[Finding]:
    """Raise if a leftover would break a package. `packages` has each folder's wanted kind."""
    findings = []
    folders = folders_of(paths).union(paths)
    for top, kind in packages.items():
        left = sorted(p for p in _found(backend, top, folders) if join(top, p) not in paths)
        is_bag = join(top, DECLARATION) in paths
        harmful = [join(top, path) for path in left if _breaks(path, kind, is_bag)]
        if harmful and kind != PLAIN:
            raise ConflictError(
                f"{backend.location} has {count(len(harmful), 'file')} that would stay and break "
                f"the package, such as {harmful[0]!r}; --overwrite deletes nothing, so choose a "
                "new or empty folder"
            )
        mixed_in = harmful if is_bag else [join(top, path) for path in left]
        if mixed_in:
            findings.append(_warning(mixed_in))
    return findings


def _found(backend: Backend, top: str, delivered: Collection[str]) -> Iterator[str]:
    """A folder that no package reads may be vast or private, so it counts as one file."""
    for name, kind, *_ in backend.entries(top):
        if kind == "folder" and (name in _OF_PACKAGES or join(top, name) in delivered):
            inner = backend.walk(join(top, name))
            yield from (join(name, entry.path) for entry in inner if entry.kind != "folder")
        elif not is_staged(name):
            yield name


def _breaks(path: str, kind: str, is_bag: bool) -> bool:
    """Whether a leftover breaks the package. A bag tolerates unknown files beside its payload."""
    if path in MARKERS:
        return True
    if kind == "eark" and path.lower().startswith(_REPRESENTATIONS + "/"):
        return True
    return is_bag and (describes_payload(path) or is_payload(path))


def _warning(left: list[str]) -> Finding:
    message = (
        f"the package is mixed with {count(len(left), 'file')} that the destination had, such as "
        "this; a new or empty folder gives it as it is stored"
    )
    return Finding("left-over", "warning", message, left[0])
