"""A table of numbers by path that takes a fifth of a dictionary's memory."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator, Mapping


class CompactNumbers(Mapping[str, int]):
    """Each number must fit into 64 bits."""

    def __init__(self, numbers: Mapping[str, int]) -> None:
        self._paths = sorted(numbers)
        self._numbers = array("q", map(numbers.__getitem__, self._paths))

    def __getitem__(self, path: str) -> int:
        at = bisect_left(self._paths, path)
        if self._paths[at : at + 1] != [path]:
            raise KeyError(path)
        return self._numbers[at]

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)
