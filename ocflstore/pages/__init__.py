"""The templates and the style of every HTML page. All that a page is given stays text."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from urllib.parse import urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from ..model.display import count, escaped, shell_word, size
from ..model.versions import created_at


def render(template: str, **values: object) -> Iterator[str]:
    return _environment().get_template(template).generate(values)


def _link(route: str, **query: object) -> str:
    """The link is relative, so that the pages work below any path of a reverse proxy."""
    given = {key: value for key, value in query.items() if value not in (None, "", 0)}
    return f"{route}?{urlencode(given, errors='replace')}" if given else route


def _time(moment: float | str) -> str:
    seconds = created_at(moment) if isinstance(moment, str) else moment
    if seconds:
        with suppress(ValueError, OverflowError, OSError):
            return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"
    return str(moment)


def _share(part: int, whole: int) -> str:
    """Rounding must not turn a few into none, or most into all."""
    if part < whole and not 0.01 <= part / whole <= 0.99:
        return "under 1%" if 2 * part < whole else "over 99%"
    return f"{part / max(part, whole):.0%}"


def _lines(text: str) -> Markup:
    return Markup("\n").join(escaped(line.expandtabs(4)) for line in text.splitlines())


def _exactly(text: str) -> Markup:
    """For a form's value, which must come back as it is."""
    signs = (escape(x) if x.isprintable() else Markup("&#{};").format(ord(x)) for x in text)
    return Markup().join(signs)


def _visible(value: object) -> object:
    """Marks that reorder text could make one name look like another."""
    return escaped(value) if type(value) is str else value


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__name__),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.globals["link"] = _link
    environment.filters |= {
        "count_of": count,
        "size": size,
        "number": "{:,}".format,
        "time": _time,
        "seconds": created_at,
        "share": _share,
        "lines": _lines,
        "exactly": _exactly,
        "shell": shell_word,
    }
    return environment
