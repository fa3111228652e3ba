"""What a kind of package must be able to do."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from ..transfer.trees.tree import Tree
from .layer import Layer


class Shape(NamedTuple):
    """How a package's files are delivered."""

    name: str
    """The archive's name, without an extension."""
    top_folder: bool = True
    """Whether an archive keeps everything in a folder of that name."""
    named_by_user: bool = False
    """Whether the folder takes the name that the user gives the archive."""
    mimetype: bytes | None = None
    """A ZIP file's first member."""
    zip_extension: str = ".zip"


class Wrapping(NamedTuple):
    """A new package around an object's files."""

    folder: str
    generated: Mapping[str, bytes]


class Kind(ABC):
    name: str
    markers: tuple[str, ...]
    """A folder that holds none of these files is not searched for a stored package."""
    default_format = "dir"
    is_lenient = False
    """True if earlier releases stored such a package as plain files, which must keep working.

    So it gives `ingest` no id, and hides no package that lies inside it.
    """

    @abstractmethod
    def find(self, tree: Tree) -> str | None:
        """The package's folder, if `tree` is of this kind. Read as little as possible."""

    def assume(self, tree: Tree) -> str:
        """Where the package should be, when the user insists on this kind."""
        return self.find(tree) or ""

    def carrier(self, tree: Tree) -> "Kind | None":
        """The kind of the layer around this one."""
        return None

    @abstractmethod
    def inspect(self, layer: Layer) -> None:
        """Read the metadata, and give the layer its findings, stated digests, id and details."""

    @abstractmethod
    def shape(self, layer: Layer, default_name: str) -> Shape: ...

    def compare(self, layer: Layer, earlier: Iterable[Layer]) -> None:  # noqa: B027 (optional)
        """Apply the rules that span versions. `earlier` is lazy, and not yet inspected."""

    def implied_folders(self, paths: Collection[str]) -> list[str]:
        """Empty folders that a package with these files cannot do without."""
        return []

    def resolve(self, layer: Layer, uri: str) -> str | None:
        """The path that a URI of this kind's own scheme names."""
        return None
