"""What a request asks for, and the forms of an answer."""

import json
from itertools import accumulate
from typing import NamedTuple
from urllib.parse import urlencode

from flask import Response, g, request

from ..model.display import plain
from ..model.errors import UsageError
from ..model.paths import join
from ..pages import render

PAGE = 50
_MOST = 1000


def page(template: str, status: int = 200, **values: object) -> Response:
    return Response("".join(render(template, **values)), status, mimetype="text/html")


def waiting_page(title: str) -> Response:
    message = "In a large archive this takes a while. This page reloads by itself."
    return page("problem.html", title=title, message=message, reloads=True)


def as_json(value: object, status: int = 200) -> Response:
    return Response(json.dumps(plain(value)) + "\n", status, mimetype="application/json")


def asked_at() -> float:
    """When the request arrived, by `time.perf_counter`."""
    return float(g.asked_at)


def given(name: str) -> str | None:
    return request.args.get(name) or None


def needed(name: str) -> str:
    if (value := given(name)) is None:
        raise UsageError(f"the address lacks its {name}=")
    return value


def number(name: str, default: int = 0, least: int = 0, most: int = 10**12) -> int:
    text = given(name) or str(default)
    if not (text.isascii() and text.isdigit() and len(text) < 19 and int(text) >= least):
        raise UsageError(f"{name} must be a whole number from {least}, not {text!r}")
    return min(int(text), most)


def limit() -> int:
    return number("limit", 100, 1, _MOST)


def crumbs(folder: str) -> list[tuple[str, str]]:
    names = list(filter(None, folder.split("/")))
    return list(zip(names, accumulate(names, join), strict=True))


class Pager(NamedTuple):
    """Where a page stands in its list."""

    skip: int
    total: int
    size: int = PAGE
    key: str = "skip"

    @property
    def end(self) -> int:
        return min(self.skip + self.size, self.total)

    @property
    def previous(self) -> str | None:
        return self._link(max(0, min(self.skip, self.total) - self.size)) if self.skip else None

    @property
    def next(self) -> str | None:
        return self._link(self.end) if self.end < self.total else None

    def _link(self, skip: int) -> str:
        asked = request.args.items(multi=True)
        kept = [(key, value) for key, value in asked if value and key not in ("after", self.key)]
        return f"{request.endpoint}?{urlencode([*kept, (self.key, skip)], errors='replace')}"
