"""The parts of an inventory that list paths by digest: the manifest, the states and the fixity."""

from collections.abc import (
    ItemsView,
    Iterable,
    Iterator,
    KeysView,
    Mapping,
    MutableMapping,
    ValuesView,
)

Block = Mapping[str, list[str]]

MANY_DIGESTS = 30_000
"""From this number on, a new block is packed. A smaller one is quicker to use as a `dict`."""


class PackedBlock(MutableMapping[str, list[str]]):
    """It keeps a digest's only path without a list, which would take as much memory as the path.

    A list that it gives out may be a copy, so assign a list again after changing it.
    """

    def __init__(self, block: Block | None = None) -> None:
        self._paths: dict[str, str | list[str]] = {}
        if isinstance(block, PackedBlock):
            self._paths |= block._paths  # noqa: SLF001
        elif block:
            self.update(block)

    def __getitem__(self, digest: str) -> list[str]:
        paths = self._paths[digest]
        return [paths] if isinstance(paths, str) else paths

    def __setitem__(self, digest: str, paths: list[str]) -> None:
        self._paths[digest] = paths[0] if len(paths) == 1 else paths

    def extend(self, digests: Iterable[str], lists: Iterable[list[str]]) -> None:
        """As assigning each list to its digest, but quicker."""
        packed = [each[0] if len(each) == 1 and type(each[0]) is str else each for each in lists]
        self._paths.update(zip(digests, packed, strict=True))

    def __delitem__(self, digest: str) -> None:
        del self._paths[digest]

    def __contains__(self, digest: object) -> bool:
        return digest in self._paths

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, PackedBlock):
            return self._paths == other._paths
        return super().__eq__(other)

    # The views that `Mapping` provides would look up each digest again.

    def keys(self) -> KeysView[str]:
        return self._paths.keys()

    def lists(self) -> Iterator[list[str]]:
        return ([paths] if isinstance(paths, str) else paths for paths in self._paths.values())

    def values(self) -> ValuesView[list[str]]:
        return _Values(self)

    def items(self) -> ItemsView[str, list[str]]:
        return _Items(self)


class _Values(ValuesView[list[str]]):
    _mapping: PackedBlock

    def __iter__(self) -> Iterator[list[str]]:
        return self._mapping.lists()


class _Items(ItemsView[str, list[str]]):
    _mapping: PackedBlock

    def __iter__(self) -> Iterator[tuple[str, list[str]]]:
        return zip(self._mapping, self._mapping.lists(), strict=True)


def is_block(value: object) -> bool:
    """Whether it is a JSON object, in a place where an inventory has a block."""
    return isinstance(value, (dict, PackedBlock))


def growing(block: Block, added: int) -> MutableMapping[str, list[str]]:
    """A copy of the block, in the form that suits it once this many digests have been added."""
    return PackedBlock(block) if len(block) + added >= MANY_DIGESTS else dict(block)
