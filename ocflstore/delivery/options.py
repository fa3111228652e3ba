"""The options of `get`, and which of them go together."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from ..backends.options import S3Options
from ..model.errors import UsageError
from ..packages.eark.names import without_any_extension
from ..packages.registry import KINDS, PLAIN

_FORMATS = ("dir", "tar", "zip")
_BY_EXTENSION = {".tar": "tar", ".zip": "zip", ".eln": "zip"}
_BAGIT_VERSIONS = ("1.0", "0.97")


class GetOptions(NamedTuple):
    version: str | int | None = None
    paths: Iterable[str] = ()
    overwrite: bool = False
    format: str | None = None
    kind: str | None = None
    s3: S3Options | None = None
    exclude: Iterable[str] = ()
    raw: bool = False
    split: int | None = None
    since: str | int | None = None
    children: bool = False
    numbered: bool = False
    bagit_version: str | None = None
    safe_names: bool = False
    strict: bool = False

    @property
    def needs_archives(self) -> bool:
        return self.split is not None or self.since is not None or self.numbered

    @property
    def names_containers(self) -> bool:
        return self.needs_archives or self.children


def chosen_format(options: GetOptions, kind: str, dest: Any) -> str:
    chosen = options.format
    is_stream = hasattr(dest, "write")
    if chosen is None:
        name = str(dest)
        chosen = KINDS[kind].default_format if kind != PLAIN else "dir"
        ending = name[-4:].lower()
        if kind != PLAIN and ending in _BY_EXTENSION and (ending != ".eln" or kind == "rocrate"):
            chosen = _BY_EXTENSION[ending]
        elif kind != PLAIN and ending != ".eln" and without_any_extension(name) != name:
            raise UsageError("get does not compress a tar; pipe DEST '-' through a compressor")
        elif (is_stream or options.needs_archives) and chosen == "dir":
            chosen = "tar"
    if chosen not in _FORMATS or (chosen == "dir" and is_stream):
        raise UsageError("the format must be dir, tar or zip, and a stream cannot take dir")
    return chosen


def check_options(options: GetOptions, kind: str, form: str, dest: Any) -> None:
    if options.raw and kind != PLAIN:
        raise UsageError("--raw gives the stored files as they are, so it does not go with --as")
    if options.safe_names and kind != PLAIN:
        raise UsageError("--safe-names would break a package; deliver that as a tar or a zip")
    if options.bagit_version and (kind != "bagit" or options.bagit_version not in _BAGIT_VERSIONS):
        raise UsageError("--bagit-version is 1.0 or 0.97, and goes with --as bagit")
    if options.names_containers and kind != "eark":
        raise UsageError("--split, --since, --children and --numbered go with --as eark")
    if options.needs_archives and form == "dir":
        raise UsageError("--split, --since and --numbered make containers: a tar or a zip")
    if options.children and options.since is not None:
        raise UsageError("--since names a version of one object, so it does not go with --children")
    is_one_file = hasattr(dest, "write") or str(dest)[-4:].lower() in (".tar", ".zip")
    if is_one_file and (options.split is not None or options.children or options.numbered):
        raise UsageError("--split, --children and --numbered name their files, so DEST is a folder")
