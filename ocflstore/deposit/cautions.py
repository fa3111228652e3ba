"""Warnings about a deposit that is in order, but is probably not what was meant."""

from collections.abc import Callable, Iterator
from unicodedata import category, normalize

from ..model.display import count, size
from ..model.errors import CorruptObjectError
from ..model.findings import Finding
from ..model.inventory import Inventory, State

_PAYLOADS = ("data/", "representations/")
_FEDORA_HEADERS = ".fcrepo/"
_MANY_VERSIONS = 10
_LARGE_INVENTORY = 8 << 20


def about_new_id(object_id: str, is_stored: Callable[[str], bool]) -> Iterator[Finding]:
    if object_id.isascii() and object_id.isprintable() and object_id == object_id.strip():
        return
    invisible = {c for c in object_id if c.isspace() or category(c) in ("Cc", "Cf")}
    bare = object_id.strip("".join(invisible))
    forms = {bare, normalize("NFC", bare), normalize("NFD", bare)} - {object_id, ""}
    for form in sorted(forms):
        try:
            if not is_stored(form):
                continue
        except CorruptObjectError:
            pass
        how = "its Unicode form" if bare == object_id else "a space or an invisible character"
        message = f"{object_id!a} is a new object, and differs only in {how} from {form!a}"
        yield Finding("id-lookalike", "warning", message)
        return
    if bare != object_id:
        message = f"the id {object_id!a} begins or ends with a space or an invisible character"
        yield Finding("id-lookalike", "warning", message + ", and is stored as typed")


def about_replacing(base: Inventory, before: State, after: State) -> Iterator[Finding]:
    """Files that were only renamed or modified do not count as gone."""
    if before.keys() <= after.keys():
        return
    staying = set(after.values())
    gone = {path for path, digest in before.items() if path not in after and digest not in staying}
    # Even unrelated packages have the same names for their metadata, so the payload counts alone.
    payload = [path for path in before if path.startswith(_PAYLOADS)]
    is_package = "bagit.txt" in before or "METS.xml" in before
    if 2 * len(gone) > len(before) or (
        is_package and 2 * len(gone.intersection(payload)) > len(payload)
    ):
        yield Finding(
            "head-replaced",
            "warning",
            f"{len(gone):,} of the {len(before):,} files of {base.head} leave the head, such as "
            f"{min(gone)!r}; --merge would keep them, and 'revert' to {base.head} brings them back",
        )


def about_headers(before: State, after: State) -> Iterator[Finding]:
    if before != after and any(path.startswith(_FEDORA_HEADERS) for path in before):
        message = (
            "Fedora keeps headers for this object's files, which ocflstore does not update; "
            "Fedora may misread the new version, so make such changes through it"
        )
        yield Finding("stale-headers", "warning", message, _FEDORA_HEADERS.rstrip("/"))


def about_growth(base: Inventory) -> Iterator[Finding]:
    """Each version has an inventory that lists all the earlier ones, so their sum is a square."""
    if len(base.versions) >= _MANY_VERSIONS and len(base.text) >= _LARGE_INVENTORY:
        message = (
            f"each further version adds an inventory of over {size(len(base.text))}, since that "
            f"lists all {len(base.versions):,} earlier ones; collect small changes in a draft, "
            "with --draft or draft=True, and commit that"
        )
        yield Finding("large-inventory", "warning", message)


def about_unread(paths: list[str]) -> Iterator[Finding]:
    if paths:
        message = (
            f"the server has copied {count(len(paths), 'file')} unread, trusting the source's "
            "inventory; verify=True reads such files first"
        )
        yield Finding("not-read", "note", message, min(paths))
