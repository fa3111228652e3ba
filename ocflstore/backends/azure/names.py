"""Azure's rules for names, from "Naming and Referencing Containers, Blobs, and Metadata"."""

import re

from ...storage import UsageError

MOST_NAME_BYTES = 1024
_MOST_SEGMENTS = 254
_CONTAINER = re.compile(r"(?=.{3,63}\Z)[a-z0-9]+(-[a-z0-9]+)*")
_ENDS_OF_PLANES = "".join(chr(plane << 16 | 0xFFFE | n) for plane in range(1, 17) for n in (0, 1))
_REFUSED = re.compile(
    f"[\x00-\x1f\x7f-\x9f\ud800-\uf8ff\ufdd0-\ufdef\ufff0-\uffff{_ENDS_OF_PLANES}]"
)


def refusal(name: str) -> str | None:
    segments = name.split("/")
    if match := _REFUSED.search(name):
        return f"Azure may refuse the character U+{ord(match[0]):04X}"
    if "\\" in name:
        return "Azure would make a slash of the backslash"
    if any(segment.endswith(".") for segment in segments):
        return "Azure may drop a dot at the end of a name"
    if not all(segments):
        return "Azure may drop a slash that follows no name"
    if len(segments) > _MOST_SEGMENTS:
        return f"Azure takes no more than {_MOST_SEGMENTS} names in a path"
    return None


def parse_url(url: str) -> tuple[str, str]:
    """The container, and what goes before each key. No message repeats what may be a secret."""
    container, _, prefix = url.partition("://")[2].partition("/")
    if "?" in url or "@" in container or ";" in container:
        raise UsageError(
            "a URL of Azure is az://container/prefix, with no account and no token; "
            "set AZURE_STORAGE_CONNECTION_STRING for those"
        )
    if not _CONTAINER.fullmatch(container):
        raise UsageError(
            f"{url!r} is not of the form az://container/prefix; a container's name has 3 to 63 "
            "small letters, digits and single hyphens"
        )
    if (prefix := prefix.strip("/")) and (fault := refusal(prefix)):
        raise UsageError(f"cannot use {url!r}: {fault}")
    return container, f"{prefix}/" if prefix else ""
