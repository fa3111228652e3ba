"""A new bag around a stored version, made without reading its files."""

import re
from collections.abc import Iterable, Iterator

from ...model.digests import digest_of
from ...model.findings import Finding
from ...model.versions import VersionInfo
from ...transfer.trees.tree import Tree
from ..kind import Wrapping
from .names import DECLARATION, INFO, PAYLOAD
from .tagfiles import manifest_text

_ALGORITHMS = ("sha512", "sha256", "sha1", "md5")
_MISREAD = re.compile(r"\s\Z|[\v\f\x1c-\x1e\x85\u2028\u2029]")


def wrap(tree: Tree, object_id: str, version: VersionInfo, edition: str) -> Wrapping:
    """It has a manifest for each algorithm that the inventory has for every file."""
    digests = {f"{PAYLOAD}/{path}": tree.known_digests(path) for path in tree.files}
    algorithms = [name for name in _ALGORITHMS if all(name in d for d in digests.values())]
    if not digests:
        algorithms = algorithms[:1]

    def manifest(listed: dict[str, str]) -> bytes:
        return manifest_text(listed, edition == "1.0").encode()

    files = {
        DECLARATION: f"BagIt-Version: {edition}\nTag-File-Character-Encoding: UTF-8\n".encode(),
        INFO: _info(tree, object_id, version),
    }
    for name in algorithms:
        files[f"manifest-{name}.txt"] = manifest({p: d[name] for p, d in digests.items()})
    tag_manifests = {
        f"tagmanifest-{name}.txt": manifest({p: digest_of(name, d) for p, d in files.items()})
        for name in algorithms
    }
    return Wrapping(PAYLOAD, files | tag_manifests)


def awkward_names(paths: Iterable[str], edition: str, is_ours: bool) -> Iterator[Finding]:
    """Names for which widely used tools reject a bag that is valid."""
    for path in paths:
        if _MISREAD.search(path.replace("\n", "-").replace("\r", "-")):
            message = (
                "bagit-python drops or breaks at white space in this name, and rejects the bag"
            )
        elif "%" in path and edition == "1.0":
            message = "BagIt 1.0 writes % as %25, for which bagit-python rejects the bag"
            if is_ours:
                message += "; --bagit-version 0.97 avoids that"
        elif re.search("(?i)%0[ad]", path):
            message = "before BagIt 1.0, other tools read a part of this name as a line break"
        else:
            continue
        yield Finding("bag-name", "warning", message, path)


def _info(tree: Tree, object_id: str, version: VersionInfo) -> bytes:
    address = version.address or ""
    fields = {
        "External-Identifier": object_id,
        "External-Description": version.message,
        "Contact-Name": version.user,
        "Contact-Email": address.removeprefix("mailto:") if address.startswith("mailto:") else "",
        "Bagging-Date": version.created[:10],
        "Payload-Oxum": f"{sum(filter(None, tree.files.values()))}.{len(tree.files)}",
        "OCFL-Object-Version": version.version,
    }
    # A value's further lines are indented, so that they cannot pass for labels.
    folded = {
        label: "\n  ".join(filter(None, map(str.strip, (value or "").splitlines())))
        for label, value in fields.items()
    }
    text = "".join(f"{label}: {value}\n" for label, value in folded.items() if value)
    return text.encode(errors="replace")
