"""What the configuration file asks of a night. All of it is checked before anything runs."""

import os
from dataclasses import dataclass, field, fields
from typing import Any

from ...backends.locate import is_url
from ...deposit.options import words_of
from ...health.facts import Policy
from ...model.errors import OcflStoreError, UsageError
from ...model.paths import is_within
from ...store import config_tables as tables
from ...store.named_roots import NamedRoot, config_path, resolve
from ..ingest.options import IngestOptions, IngestRules
from ..ingest.releasing import check_places

_SWITCHES = [
    "verify",
    "strict",
    "unpack",
    "preserve",
    "allow_empty",
    "allow_invalid",
    "allow_remote",
    "trust_mtime",
    "virus_check",
]
_TEXTS = [
    "message",
    "user",
    "address",
    "digest",
    "symlinks",
    "checksums",
    "kind",
    "if_exists",
    "id_template",
    "id_from",
]
_PLACES = ("folder", "receipts", "done", "rejected", "cache", "profile")


@dataclass(frozen=True)
class Drop:
    options: IngestOptions
    done: str | None

    @property
    def folder(self) -> str:
        return str(self.options.folder)


@dataclass(frozen=True)
class CopyPolicy:
    name: str
    check_every: float
    read_cold: bool | None
    """None leaves it to the storage class that the root is set to write."""


@dataclass(frozen=True, kw_only=True)
class NightPolicy:
    copies: tuple[CopyPolicy, ...]
    """The main root comes first."""
    health: Policy
    drops: tuple[Drop, ...] = field(default=())
    max_time: float | None = None
    repair: bool = True
    formats: bool = False
    apply_removals: bool = False
    report: str | None = None
    metrics: str | None = None
    notify: tuple[str, ...] = ()
    notify_on: str = "problem"
    notify_within: float = 60

    @property
    def root(self) -> str:
        return self.copies[0].name

    @property
    def min_copies(self) -> int:
        return self.health.min_copies or len(self.copies)


def policy_for(name: str) -> NightPolicy:
    """A root that is not named has the default policy, and no replicas."""
    main = resolve(name, None)
    health = Policy().with_settings(main.policy)
    roots = {name: main, **{each: resolve(each, None) for each in main.replicas}}
    copies = tuple(
        CopyPolicy(each, health.with_settings(x.policy).check_every, x.policy.get("read_cold"))
        for each, x in roots.items()
    )
    own = {
        each.name: main.policy[each.name]
        for each in fields(NightPolicy)
        if each.name in main.policy
    }
    key = f"roots.{name.removeprefix('@')}"
    try:
        drops = tuple(_drop(x, f"{key}.drops[{n}]", roots) for n, x in enumerate(main.drops, 1))
        policy = NightPolicy(copies=copies, health=health, drops=drops, **own)
        _check(policy, key, roots)
    except ValueError as error:
        raise UsageError(f"in {config_path()}, {error}") from error
    return policy


def _check(policy: NightPolicy, key: str, roots: dict[str, NamedRoot]) -> None:
    if policy.min_copies > len(policy.copies):
        raise ValueError(
            f"{key}.policy.min_copies is {policy.min_copies}, but the root and its replicas are "
            f"only {len(policy.copies)}"
        )
    if policy.notify_on == "always" and not policy.notify:
        raise ValueError(f"{key}.policy.notify_on needs {key}.policy.notify")
    _check_pages(policy, f"{key}.policy")
    program = policy.notify[0] if policy.notify and os.path.dirname(policy.notify[0]) else None
    files = {"report": policy.report, "metrics": policy.metrics, "notify": program}
    for name, file in files.items():
        _check_outside(file, f"{key}.policy.{name}", roots)
        if any(_would_be_ingested(file, drop) for drop in policy.drops):
            raise ValueError(f"{key}.policy.{name} lies in a drop folder, and would be ingested")
    for number, drop in enumerate(policy.drops, 1):
        others = [other for other in policy.drops if other is not drop]
        _check_drop(drop, f"{key}.drops[{number}]", others, roots)


def _check_pages(policy: NightPolicy, key: str) -> None:
    taken = {_tidied(config_path()): "the configuration file"}
    for name, file in (("report", policy.report), ("metrics", policy.metrics)):
        if file is None:
            continue
        if is_url(file):
            raise ValueError(f"{key}.{name} must be a file on this machine")
        if other := taken.get(_tidied(file)):
            raise ValueError(f"{key}.{name} must be another file than {other}")
        taken[_tidied(file)] = f"the {name}"


def _check_drop(drop: Drop, key: str, others: list[Drop], roots: dict[str, NamedRoot]) -> None:
    """All that is in a drop folder is taken for a delivery, and may be moved away."""
    kept = {f"the root {name}": root.location for name, root in roots.items()}
    for what, place in {**kept, "the configuration file": config_path()}.items():
        if _would_be_ingested(place, drop):
            raise ValueError(f"{key}.folder has {what} in it")
    places = {
        "folder": drop.folder,
        "receipts": drop.options.receipts,
        "done": drop.done,
        "rejected": drop.options.rejected,
    }
    for name, end in places.items():
        if any(_would_be_ingested(end, other) for other in others):
            raise ValueError(f"{key}.{name} is another drop's folder, or lies in it")


def _would_be_ingested(place: object, drop: Drop) -> bool:
    """What begins with a dot is no delivery."""
    path, folder = _tidied(str(place)), _tidied(drop.folder)
    return bool(place) and is_within(path, folder) and not path.startswith(f"{folder}/.")


def _tidied(place: str) -> str:
    """Links are not followed, since that could hang on a mount that does not answer."""
    return place.rstrip("/") if is_url(place) else os.path.abspath(place).replace(os.sep, "/")


def _check_outside(place: object, key: str, roots: dict[str, NamedRoot]) -> None:
    for name, root in roots.items():
        if place and is_within(_tidied(str(place)), _tidied(str(root.location))):
            raise ValueError(f"{key} lies inside the root {name}")


def _check_command(value: Any) -> tuple[str, ...]:
    words = list(words_of(tables.text(value))) if isinstance(value, str) else value
    command: tuple[str, ...] = tables.command_beside(config_path())(words)
    return command


def _drop(value: Any, key: str, roots: dict[str, NamedRoot]) -> Drop:
    readers: dict[str, tables.Reader] = {
        **dict.fromkeys(_PLACES, tables.place_beside(config_path())),
        **dict.fromkeys(_SWITCHES, tables.switch),
        **dict.fromkeys(_TEXTS, tables.text),
        **dict.fromkeys(("exclude", "fixity"), tables.texts),
        "min_age": tables.duration,
        "check_with": _check_command,
        "check_within": tables.interval,
    }
    settings = tables.read_table(value, key, readers)
    if "folder" not in settings:
        raise ValueError(f"{key}.folder is missing")
    for name in _PLACES:
        _check_outside(settings.get(name), f"{key}.{name}", roots)
    folder, done = settings.pop("folder"), settings.pop("done", None)
    check: dict[str, Any] = {"check_with": settings.get("check_with")}
    for name, setting in settings.items():  # Each is tried alone, so that a mistake has its key.
        try:
            IngestRules(IngestOptions(folder, **check | {name: setting}))
        except OcflStoreError as error:
            raise ValueError(f"{key}.{name} is unusable: {error}") from error
    try:
        options = IngestOptions(folder, **settings)
    except OcflStoreError as error:
        raise ValueError(f"{key} is unusable: {error}") from error
    try:
        main = next(iter(roots.values())).location
        check_places(main, folder, receipts=options.receipts, rejected=options.rejected, done=done)
    except UsageError as error:  # Its message begins with the option.
        raise ValueError(f"{key}.{error}") from error
    return Drop(options, done)
