"""The times in replies. botocore's own parser would take most of the work of reading them."""

from contextlib import suppress
from datetime import datetime
from email.utils import parsedate_to_datetime
from functools import lru_cache


@lru_cache(256)
def parse_time(text: str) -> datetime:
    """A listing has them as in ISO 8601, and a header as in HTTP."""
    with suppress(ValueError, TypeError, AttributeError):
        parse = parsedate_to_datetime if text.endswith(" GMT") else datetime.fromisoformat
        if (found := parse(text)).tzinfo:
            return found
    from botocore.utils import parse_timestamp

    parsed: datetime = parse_timestamp(text)
    return parsed
