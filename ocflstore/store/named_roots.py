"""`@name`: a root whose place, settings and replicas stand in the user's configuration file."""

import os
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from ..backends.locate import Location, is_in_bucket, is_on_s3, user_file
from ..backends.options import S3Options
from ..model.errors import RootNotFoundError, UsageError
from ..model.text import decode_text
from . import config_tables as tables

_TEXTS = ("url", "endpoint", "profile", "region", "storage_class", "encryption", "kms_key")
_SWITCHES = ("anonymous", "requester_pays", "single_writer", "boto3_only")
_OF_ANY_ROOT = ("url", "replicas", "policy", "drops", "single_writer")
_OF_ANY_BUCKET = (*_OF_ANY_ROOT, "storage_class", "claim_seconds")
_KEYS = (*_TEXTS, *_SWITCHES, "claim_seconds", "replicas", "policy", "drops")


class NamedRoot(NamedTuple):
    location: Location
    s3: S3Options | None
    replicas: tuple[str, ...] = ()
    """Each as `@name`."""
    policy: Mapping[str, Any] = {}
    """The keys that the file sets, with durations in seconds."""
    drops: tuple[Any, ...] = ()
    """As the file has them. Only `night` reads and checks them."""


def config_path() -> str:
    usual = user_file("config", "config.toml")
    return os.environ.get("OCFLSTORE_CONFIG") or usual


def resolve(location: Location, s3: S3Options | None) -> NamedRoot:
    """Any other location stays as it is. What `s3` sets goes before what the file says."""
    if not (isinstance(location, str) and location.startswith("@")):
        return NamedRoot(location, s3)
    path = config_path()
    roots = _read(path)
    if (table := roots.get(location[1:])) is None:
        if os.path.isdir(location) or os.path.isdir(location.partition("/")[0]):
            return NamedRoot(location, s3)
        known = f"it names {', '.join(roots)}" if roots else "it names none"
        known = known if os.path.exists(path) else "there is no such file"
        raise RootNotFoundError(f"there is no root {location[1:]!r} in {path}; {known}")
    given = {
        key: value for key, value in (s3 or S3Options())._asdict().items() if value is not None
    }
    if "client" in given and table.keys() & {"endpoint", "profile", "region", "anonymous"}:
        raise UsageError(f"{location} says how to reach its server, so it takes no client of yours")
    own = {key: value for key, value in table.items() if key in S3Options._fields}
    url = tables.place_beside(path)(table["url"])
    replicas = tuple(f"@{name}" for name in table.get("replicas", ()))
    return NamedRoot(
        url, S3Options(**own | given), replicas, table["policy"], tuple(table["drops"])
    )


def _read(path: str) -> dict[str, dict[str, Any]]:
    import tomllib

    try:
        with open(path, "rb") as file:
            text = decode_text(file.read())
        document = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        hint = "; write text in straight quotes, and a path with backslashes in single ones"
        raise UsageError(f"{path} is not TOML: {error}{hint}") from error
    try:
        roots = tables.table_of(document, "", ["roots"]).get("roots", {})
        names = tables.table_of(roots, "roots", None)
        return {
            name: _checked(table, f"roots.{name}", names, path) for name, table in roots.items()
        }
    except ValueError as error:
        raise UsageError(f"in {path}, {error}") from error


def _checked(value: Any, name: str, names: Collection[str], path: str) -> dict[str, Any]:
    settings = _names_of_settings(tables.table_of(value, name, None))
    table = tables.table_of(value, name, (*_KEYS, *settings))
    if "url" not in table:
        raise ValueError(f"{name}.url is missing")
    for key, item in table.items():
        _check_key(f"{name}.{key}", key, item, settings, table["url"])
    if table["url"].startswith("@"):
        raise ValueError(f"{name}.url must be a folder or a URL, and not another root's name")
    if "endpoint" in table and not _is_endpoint(table["endpoint"]):
        raise ValueError(f"{name}.endpoint must be like https://s3.example.org, with no password")
    if table.get("anonymous") and (table.get("profile") or table.get("requester_pays")):
        raise ValueError(f"{name}.anonymous goes with neither profile nor requester_pays")
    if not _is_lifetime(table.get("claim_seconds", 30)):
        raise ValueError(f"{name}.claim_seconds must be a number from 1 to 86400")
    replicas = table.get("replicas", [])
    replicas = replicas if isinstance(replicas, list) else [replicas]
    table["replicas"] = list(dict.fromkeys(str(item).removeprefix("@") for item in replicas))
    for replica in table["replicas"]:
        if replica not in names or f"roots.{replica}" == name:
            raise ValueError(f"{name}.replicas has {replica!r}, which is no other root of the file")
    if settings:
        table["settings"] = tuple((key, table.pop(key)) for key in settings)
    return table | _of_the_night(table, name, path)


def _names_of_settings(table: dict[str, Any]) -> list[str]:
    """The keys that are left to a store other than S3. It checks them when the root is opened."""
    keys = {key.lower().replace("-", "_"): item for key, item in table.items()}
    if is_on_s3(keys.get("url")) or not is_in_bucket(keys.get("url")):
        return []
    return [key for key in keys if key not in _OF_ANY_BUCKET]


def _check_key(name: str, key: str, item: Any, settings: Collection[str], url: Any) -> None:
    is_text = isinstance(item, str) and item and item.isprintable()
    if (key in _TEXTS or key in settings) and not is_text:
        raise ValueError(f"{name} must be text in quotes, with no control characters")
    if key in _SWITCHES and not isinstance(item, bool):
        raise ValueError(f"{name} must be true or false, without quotes")
    if key not in _OF_ANY_ROOT and not is_in_bucket(url):
        raise ValueError(f"{name} is for S3, but the url is not that of a bucket")


def _of_the_night(table: dict[str, Any], name: str, path: str) -> dict[str, Any]:
    if not isinstance(drops := table.get("drops", []), list):
        raise ValueError(f"{name}.drops must be a list of tables, each headed [[{name}.drops]]")
    policy = tables.read_table(table.get("policy", {}), f"{name}.policy", _policy_readers(path))
    return {"policy": policy, "drops": drops}


def _policy_readers(path: str) -> dict[str, tables.Reader]:
    return {
        "min_copies": tables.number,
        "check_every": tables.interval,
        "max_time": tables.interval,
        **dict.fromkeys(("repair", "apply_removals", "read_cold", "trust_cold"), tables.switch),
        "formats": tables.switch,
        **dict.fromkeys(("report", "metrics"), tables.place_beside(path)),
        "notify": tables.command_beside(path),
        "notify_on": tables.one_of("problem", "always"),
        "notify_within": tables.interval,
    }


def _is_endpoint(text: str) -> bool:
    try:
        url = urlsplit(text)
        is_web = url.scheme in ("http", "https") and url.port != 0
    except ValueError:
        return False
    return is_web and bool(url.hostname) and "@" not in url.netloc and not url.query


def _is_lifetime(value: Any) -> bool:
    return type(value) in (int, float) and 1 <= value <= 86400
