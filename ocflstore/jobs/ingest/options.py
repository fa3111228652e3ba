"""The arguments of `ingest`, and the part of them that its workers need."""

import os
import re
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, get_args

from ...backends.locate import as_local, is_local
from ...deposit.options import FIND_LISTS, PutOptions, SourceOptions
from ...deposit.plain import allows_short_way
from ...model.errors import UsageError
from ...model.types import IdFrom, IfExists, Symlinks
from ...model.versions import Metadata
from ...packages.eark.names import without_extension
from ...packages.policy import Policy, make_policy
from ...packages.registry import AUTO, PLAIN, choose_kind
from ..local_files import Duration, Path, seconds_of
from ..report import OnItem
from .entries import SourceEntry

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")


@dataclass(eq=False, repr=False)
class IngestOptions(SourceOptions):
    """The arguments of `ingest`, after its store."""

    folder: Path | None = None
    _: KW_ONLY
    list_file: Path | None = None
    encoding: str | None = None
    columns: Mapping[str, str] | None = None
    if_exists: IfExists = "replace"
    id_template: str = "{name}"
    id_from: IdFrom = "package"
    min_age: Duration | None = None
    trust_mtime: bool = False
    cache: Path | None = None
    restore: bool = False
    receipts: Path | None = None
    rejected: Path | None = None
    executor: Executor | None = None
    in_flight: int | None = None
    on_item: OnItem | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.folder is None) == (self.list_file is None):
            raise UsageError("give either a drop folder or a list")
        names = set(_PLACEHOLDER.findall(self.id_template))
        if not names or not names <= {"name", "stem"}:
            raise UsageError(
                f"the id template {self.id_template!r} needs {{name}} or {{stem}}, and no other"
            )
        for name, choices in (("if_exists", IfExists), ("symlinks", Symlinks), ("id_from", IdFrom)):
            if getattr(self, name) not in get_args(choices):
                raise UsageError(f"{name} must be one of {', '.join(get_args(choices))}")
        if self.checksums not in (None, FIND_LISTS):
            raise UsageError(f"checksums must be {FIND_LISTS!r}, since each source has its own")
        if self.columns and self.list_file is None:
            raise UsageError("columns can be named only for a list")


class IngestRules:
    """How each source is dealt with. This is settled once, and sent to every worker."""

    def __init__(self, options: IngestOptions, *, is_for_release: bool = False) -> None:
        # Versions name who ran the job, and not who runs the workers.
        person = Metadata(options.message, options.user, options.address).block("")["user"]
        self.options = replace(
            options, user=person["name"], address=person["address"], executor=None, on_item=None
        )
        self.policy: Policy = make_policy(options.profile, options.allow_remote)
        self.kind = choose_kind(options.kind, AUTO, PLAIN)
        self.min_age = seconds_of(options.min_age)
        self.allows_short_way = allows_short_way(options)
        self.has_local_drop = is_local(as_local(options.folder))
        self.follows_up = bool(is_for_release or options.receipts or options.rejected)
        """Whether a delivery is to get a receipt, or may be moved."""

    def id_by_template(self, name: str) -> str:
        if self.options.id_template == "{name}":
            return name
        stem = without_extension(name)
        values = {"name": name, "stem": stem if stem != name else os.path.splitext(name)[0]}
        return _PLACEHOLDER.sub(lambda match: values[match[1]], self.options.id_template)

    def metadata(self, entry: SourceEntry) -> Metadata:
        options = self.options
        return Metadata(
            entry.message or options.message,
            entry.user or options.user,
            entry.address or options.address,
            entry.created,
        )

    def for_put(self, entry: SourceEntry, **more: Any) -> PutOptions:
        options = self.options
        shared = {field.name: getattr(options, field.name) for field in fields(SourceOptions)}
        own = {"merge": options.if_exists == "merge", **self.metadata(entry)._asdict()}
        return PutOptions(entry.source, entry.id, **(shared | own | more))

    def decisive_settings(self) -> list[object]:
        """All that decides what is stored of a source, and under which id."""
        options = self.options
        incidental = ("message", "user", "address", "verify", "dry_run", "profile", "check_within")
        names = [field.name for field in fields(SourceOptions) if field.name not in incidental]
        own = [options.id_template, options.id_from, options.if_exists == "merge", self.policy]
        return [*own, *(getattr(options, name) for name in names)]
