"""A new 1.0 bag around a stored version, made without reading its files."""

from ...model.digests import digest_of
from ...model.versions import VersionInfo
from ...transfer.trees.tree import Tree
from ..kind import Wrapping
from . import DECLARATION, PAYLOAD

_ALGORITHMS = ("sha512", "sha256", "sha1", "md5")
_ESCAPES = str.maketrans({"%": "%25", "\n": "%0A", "\r": "%0D"})


def wrap(tree: Tree, object_id: str, version: VersionInfo) -> Wrapping:
    """It has a manifest for each algorithm that the inventory has for every file."""
    digests = {f"{PAYLOAD}/{path}": tree.known_digests(path) for path in tree.files}
    algorithms = [name for name in _ALGORITHMS if all(name in d for d in digests.values())]
    algorithms = algorithms if digests else algorithms[:1]
    files = {
        DECLARATION: b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n",
        "bag-info.txt": _info(tree, object_id, version),
    }
    for name in algorithms:
        files[f"manifest-{name}.txt"] = _manifest({p: d[name] for p, d in digests.items()})
    tag_manifests = {
        f"tagmanifest-{name}.txt": _manifest({p: digest_of(name, d) for p, d in files.items()})
        for name in algorithms
    }
    return Wrapping(PAYLOAD, files | tag_manifests)


def _manifest(digests: dict[str, str]) -> bytes:
    lines = (f"{digest}  {path.translate(_ESCAPES)}\n" for path, digest in digests.items())
    return "".join(lines).encode()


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
    # Indented, a value's further lines cannot pass for labels.
    folded = {
        label: "\n  ".join(filter(None, map(str.strip, (value or "").splitlines())))
        for label, value in fields.items()
    }
    text = "".join(f"{label}: {value}\n" for label, value in folded.items() if value)
    return text.encode(errors="replace")
