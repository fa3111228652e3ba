"""Listening on a port, with waitress."""

import ipaddress
import logging
import socket
from collections.abc import Callable
from contextlib import closing
from wsgiref.types import WSGIApplication

from waitress.server import create_server

from ..backends.memory import share_heap
from ..model.errors import UsageError

# Each download keeps a thread until its client has read nearly all of it.
_THREADS = 48
_BUFFER = 256 << 10


def serve(
    application: WSGIApplication, host: str, port: int, announce: Callable[[str, bool], None]
) -> None:
    """Serve until interrupted. `announce` is given the URL, and whether that is on loopback."""
    try:
        family, *_, address = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address[:2], family=family)
    except (OSError, UnicodeError) as error:
        advice = "choose another --host or --port"
        raise UsageError(f"cannot listen on {host}, port {port}: {error}; {advice}") from error
    share_heap()
    # Its errors repeat the addresses that were asked for, with a traceback. Ours say what is wrong.
    logging.getLogger("waitress").setLevel(logging.CRITICAL)
    server = create_server(
        application,
        sockets=[listener],
        threads=_THREADS,
        outbuf_high_watermark=_BUFFER,
        outbuf_overflow=16 * _BUFFER,
        max_request_body_size=1024,
        ident="ocflstore",
    )
    with closing(server):
        name, port = listener.getsockname()[:2]
        url = f"http://[{name}]:{port}/" if ":" in name else f"http://{name}:{port}/"
        announce(url, ipaddress.ip_address(name).is_loopback)
        server.run()
