"""Telling from its names alone that a small folder has only plain files.

Such a folder holds no package that could name itself, and none of its names draws a warning.
"""

import os
from collections.abc import Collection, Iterator
from contextlib import suppress

from ..backends.local.small_folder import names_in
from ..model.digests import digest_of
from ..model.errors import OcflStoreError
from ..model.inventory import ROOT_DECLARATION
from ..model.paths import base_name, check_logical_paths
from ..model.portable import portable_paths
from ..packages.search import is_only_files
from ..transfer.trees.tree import Tree
from .checksums.names import may_be_list
from .source_warnings import is_unfinished


def plain_names(folder: str) -> str:
    """The `fingerprint` of the folder's files if they are plain, and else nothing."""
    with suppress(OcflStoreError, _MoreThanNamesError):
        if (names := names_in(os.fsencode(folder))) and _are_plain(names):
            return fingerprint(names)
    return ""


def fingerprint(paths: Collection[str]) -> str:
    return digest_of("sha256", "\0".join(sorted(paths)).encode(errors="surrogatepass"))


class _MoreThanNamesError(Exception):
    """The folder needs a closer look."""


class _Names(Tree):
    """Each file counts as empty, so that no check passes it over for its size."""

    def __init__(self, paths: Collection[str]) -> None:
        self.files = dict.fromkeys(paths, 0)

    def chunks(self, path: str) -> Iterator[bytes]:
        raise _MoreThanNamesError


def _are_plain(paths: Collection[str]) -> bool:
    # A folder that holds the storage root is to be refused.
    if ROOT_DECLARATION in "/".join(paths):
        return False
    check_logical_paths(paths)
    for name in map(base_name, paths):
        if may_be_list(name) or is_unfinished(name):
            return False
    return not portable_paths(paths, aliases=True) and is_only_files(_Names(paths))
