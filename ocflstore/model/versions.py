"""Version names, and what a version records about itself."""

import getpass
import os
import re
import time
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import quote

from .errors import RefusedError, UsageError
from .paths import is_uri, is_utf8
from .quantities import parse_duration

_NAME = re.compile(r"v([0-9]{1,18})")
_DATE = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})(?:[ T,]+(.+))?", re.IGNORECASE)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_DAY, _MONTH, _YEAR = (
    r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    r"(?P<month>[a-z]{3,9})",
    r"(?P<year>\d{4})",
)
_WEEKDAY, _GAP = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?", r"(?: of |[ ,./-]*)"
_ORDERS = ((_DAY, _MONTH, _YEAR), (_MONTH, _DAY + r"\b", _YEAR), (_YEAR, _MONTH, _DAY))


@lru_cache(1 << 14)
def version_number(name: str) -> int | None:
    """3 for `v3` and `v003`; None for what is not a version name."""
    match = _NAME.fullmatch(name)
    return int(match[1]) if match else None


def only_first_version(names: Collection[str]) -> str | None:
    """`v1`, however it is padded, if that is all that a folder holds."""
    if len(names) != 1:
        return None
    return next((name for name in names if version_number(name) == 1), None)


def next_version(head: str) -> str:
    """The name after `head`, with the same zero padding."""
    number = int(head[1:]) + 1
    if not head.startswith("v0"):
        return f"v{number}"
    name = f"v{number:0{len(head) - 1}d}"
    if not name.startswith("v0"):
        raise RefusedError(f"{head} is the last version that the object's zero padding allows")
    return name


def requested_number(version: str | int) -> int:
    """The number in `v3`, `3` or 3."""
    number = version_number("v" + str(version).lower().removeprefix("v"))
    if number is None:
        raise UsageError(f"{version!r} is not a version; write it as v3, 3 or head")
    return number


class VersionInfo(NamedTuple):
    """A version's metadata. `user` is the name, `address` the user's URI."""

    version: str
    created: str
    message: str | None
    user: str | None
    address: str | None


class Metadata(NamedTuple):
    """What a writer says about a new version; `block` fills in the rest."""

    message: str | None = None
    user: str | None = None
    address: str | None = None
    created: str | datetime | None = None

    def block(self, default_message: str) -> dict[str, Any]:
        """The version block, without its state."""
        message = default_message if self.message is None else self.message
        name = self.user or os.environ.get("OCFLSTORE_USER") or _login()
        address = self.address or os.environ.get("OCFLSTORE_ADDRESS") or _account()
        for label, text in (("message", message), ("user", name), ("address", address)):
            if not isinstance(text, str) or not is_utf8(text):
                raise UsageError(f"the {label} {text!r} is not valid UTF-8 text")
        if not is_uri(address) and re.fullmatch(r"[^@\s]+@[^@\s]+", address):
            address = f"mailto:{address}"
        return {
            "created": _timestamp(self.created),
            "message": message,
            "user": {"name": name, "address": address},
        }


def _login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


def _account() -> str:
    import platform

    return f"acct:{quote(_login(), safe='')}@{quote(platform.node() or 'localhost')}"


Moment = str | date | datetime
"""A time without a zone is local. Text is ISO 8601, and may be only a year or a month."""


def seconds_at(moment: Moment) -> float:
    text = moment.isoformat() if isinstance(moment, date) else str(moment).strip()
    if re.fullmatch(r"[0-9]{4}(-[0-9]{2})?", text):
        text = f"{text}-01-01"[:10]
    return datetime.fromisoformat(_timestamp(text)).timestamp()


def seconds_since(moment: Moment) -> float:
    """Where a period begins. That may be a duration such as `30d`, counted back from now.

    Times are recorded in whole seconds, so all of the second that it falls into counts.
    """
    if isinstance(moment, str) and re.fullmatch(r"\s*([0-9.]+\s*[A-Za-z]+\s*)+", moment):
        with suppress(ValueError):
            return (time.time() - parse_duration(moment)) // 1
    if isinstance(moment, str):
        with suppress(ValueError):
            moment = time_of(moment.strip())
    return seconds_at(moment) // 1


def last_second_of(moment: Moment) -> float:
    """A year, a month or a day counts to its end. Otherwise it is as for `seconds_since`."""
    text = str(moment).strip()
    if isinstance(moment, datetime) or ":" in text or re.search(r"[0-9][Tt][0-9]", text):
        return seconds_since(moment)
    start = datetime.fromtimestamp(seconds_since(moment))
    with suppress(ValueError):
        if not text.isdigit():
            parse_duration(text)
            return start.timestamp()
    try:
        if re.fullmatch(r"[0-9]{4}", text):
            end = start.replace(year=start.year + 1)
        elif re.fullmatch(r"[0-9]{4}-[0-9]{2}", text):
            end = (start + timedelta(32)).replace(day=1)
        else:
            end = start + timedelta(1)
    except (ValueError, OverflowError):  # The calendar ends with 9999.
        return float("inf")
    return end.timestamp() - 1


def _with_month_in_digits(text: str) -> str:
    """`31 Jan 2020` as `2020-1-31`. The names are English, whatever the machine's language is."""
    for order in _ORDERS:
        form = _WEEKDAY + _GAP.join(order) + r"(?:,? at\b)?(?P<clock>[ T,].+)?"
        if match := re.fullmatch(form, text, re.IGNORECASE):
            for number, month in enumerate(_MONTHS, 1):
                if month.startswith(match["month"].lower()):
                    return f"{match['year']}-{number}-{match['day']}{match['clock'] or ''}"
    return text


def time_of(text: str) -> str:
    """Rewrite a time in ISO 8601. If day and month could be swapped, it is refused."""
    with suppress(ValueError):
        return datetime.fromisoformat(text.upper()).isoformat()
    with suppress(ValueError):
        match = _DATE.fullmatch(_with_month_in_digits(text))
        if match and (day := _day_of(match)):
            return datetime.fromisoformat(f"{day}T{_clock_of(match[5] or '00:00')}").isoformat()
    raise ValueError(f"{text!r} is no clear time")


def _day_of(match: re.Match[str]) -> date | None:
    first, middle, last = int(match[1]), int(match[3]), int(match[4])
    if len(match[1]) == 4:
        return date(first, middle, last)
    if len(match[4]) != 4:
        return None
    if match[2] == "." or first > 12 or first == middle:
        return date(last, middle, first)
    return date(last, first, middle) if middle > 12 else None


def _clock_of(text: str) -> str:
    clock = re.sub(r"^(\d:)", r"0\1", text.upper())
    clock = re.sub(r" *(GMT|UTC)$", "Z", re.sub(r" +(?=[+-]\d)", "", clock))
    if not (match := re.fullmatch(r"(0[1-9]|1[0-2])(:[\d:]+)\s*([AP])M", clock)):
        return clock
    hour = int(match[1]) % 12
    if match[3] == "P":
        hour += 12
    return f"{hour:02}{match[2]}"


def created_at(created: str) -> float | None:
    """A version's time in seconds, or None if another tool has spelled it wrongly."""
    with suppress(ValueError, OverflowError, AttributeError):
        moment = datetime.fromisoformat(created.upper())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return None


def _timestamp(created: str | datetime | None) -> str:
    if created is None:
        return datetime.now(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")
    given = str(created)
    try:
        if not isinstance(created, datetime):
            created = datetime.fromisoformat(given.strip().upper())
        if created.tzinfo is None:
            created = created.astimezone()
        offset = created.utcoffset()
        if offset and offset.seconds % 60:  # RFC 3339 has no seconds in an offset
            created = created.astimezone(UTC)
    except (ValueError, OverflowError, OSError):
        raise UsageError(f"{given!r} is not a time; write it as 2030-01-31T09:30:00Z") from None
    return created.isoformat().replace("+00:00", "Z")
