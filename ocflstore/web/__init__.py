"""A read-only web view of a root: routes, downloads and the server. It needs the extra `web`."""

from __future__ import annotations

import os
from collections.abc import Iterable
from importlib.util import find_spec
from wsgiref.types import WSGIApplication

from ..backends.locate import Place
from ..model.errors import UsageError
from ..store.store import Store


def wsgi_application(
    store: Store,
    *,
    state: str | os.PathLike[str] | None = None,
    replicas: Iterable[Store | Place] | None = None,
    hosts: Iterable[str] = (),
) -> WSGIApplication:
    """What `serve` serves. It answers under `localhost`, any IP address, and the `hosts`."""
    require("flask")
    from .application import make_application

    return make_application(store, state, replicas, hosts)


def require(*modules: str) -> None:
    if not all(map(find_spec, modules)):
        raise UsageError(
            "the web view needs Flask and waitress; install them with: pip install 'ocflstore[web]'"
        )
