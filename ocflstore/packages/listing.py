"""The files that a crate or a plain METS file lists.

Such packages also pass as plain files, so only a well-formed digest that is wrong is an error.
"""

from ..model.digests import is_well_formed
from .hrefs import locate
from .layer import Layer, StatedDigest, algorithm_named, bare_number


class ListedFiles:
    def __init__(self, layer: Layer, family: str) -> None:
        """`family` is the start of the findings' codes, such as `METS`."""
        self._layer = layer
        self._family = family
        self.listed: set[str] = set()

    def follow(self, source: str, href: str) -> str | None:
        layer, code = self._layer, f"{self._family}-2"
        state, path = locate(layer, source, href, code)
        if state == "missing" and (other := layer.in_other_case(path)):
            layer.warn(code, f"{source} lists this file in another letter case", other)
            state, path = "found", other
        if state == "found":
            self.listed.add(path)
            return path
        if state == "missing":
            layer.warn(code, f"{source} lists this file, but it is missing", path)
        else:
            message = f"{href[:300]!r} is outside the package, and is never fetched"
            layer.warn(f"{self._family}-5", message, source)
        return None

    def check_size(self, source: str, path: str, stated: str) -> None:
        actual = self._layer.tree.files[path]
        if bare_number(stated) != str(actual):
            message = f"it has {actual} bytes, but {source} says {stated[:40]}"
            self._layer.warn(f"{self._family}-3", message, path)

    def note_digest(self, source: str, path: str, spelling: str, digest: str) -> None:
        code, algorithm = f"{self._family}-4", algorithm_named(spelling)
        if algorithm is None:
            message = f"its checksum is unverified: the type {spelling[:40]!r} cannot be computed"
            self._layer.warn(code, message, path)
        elif is_well_formed(algorithm, digest := digest.strip().lower()):
            self._layer.stated_digests.append(StatedDigest(path, algorithm, digest, code, source))
        else:
            message = f"its checksum in {source} is not a {algorithm} value, so it is unverified"
            self._layer.warn(code, message, path)
