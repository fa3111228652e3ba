"""One request and its reply, on a connection from boto3's own pool.

The pool knows the proxy, the certificates and the time-outs. Failures are raised as botocore's,
and nothing is sent twice.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import urllib3
from botocore import exceptions

from . import framing
from .operations import UnusualError


class Connections:
    def __init__(self, pool: Any) -> None:
        """urllib3 has no public way to lend a connection, so a pool may prove unusable."""
        if not isinstance(pool, urllib3.HTTPConnectionPool):
            raise UnusualError("the reply did not come from a server")
        try:
            self._take = pool._get_conn  # noqa: SLF001
            self.give_back = pool._put_conn  # noqa: SLF001
            self._open_tunnel: Any = pool._prepare_proxy  # noqa: SLF001
        except AttributeError as error:
            raise UnusualError("this urllib3 lends no connections") from error
        self._has_proxy = pool.proxy is not None
        if self._has_proxy and pool.scheme != "https":
            raise UnusualError("this proxy is no tunnel, and wants requests of another form")
        self._timeout = pool.timeout
        self.is_understood = True
        """False once the server has replied in a form that only boto3 may be able to read."""

    def take(self) -> Any:
        """An open connection. If there can be none, boto3 will find that too, and say why."""
        try:
            connection: Any = self._take()
        except urllib3.exceptions.HTTPError as error:
            raise UnusualError("the pool is closed") from error
        try:
            if connection.sock is None:
                self._open(connection)
            if connection.sock.gettimeout() != self._timeout.read_timeout:
                connection.sock.settimeout(self._timeout.read_timeout)
        except Exception as error:
            connection.close()
            self.give_back(connection)
            raise UnusualError("there is no connection") from error
        return connection

    def _open(self, connection: Any) -> None:
        connection.timeout = self._timeout.connect_timeout
        if self._has_proxy:
            self._open_tunnel(connection)
            return
        if getattr(connection, "ssl_context", None):
            # The pool's first connection has loaded them into this context, which is slow.
            connection.ca_certs = None
        connection.connect()


class Reply:
    """It holds its connection until its body has been read, or it is closed."""

    def __init__(self, connections: Connections, method: str, url: str, message: bytes) -> None:
        self._connections = connections
        self._url = url
        self._connection = connections.take()
        self._file = self._connection.sock.makefile("rb")
        self._is_sent = False
        try:
            # A server may refuse a request, and hang up, before it has read the body.
            with suppress(BrokenPipeError, ConnectionResetError):
                self._connection.sock.sendall(message)
                self._is_sent = True
            self._head = framing.read_head(self._file, method)
        except BaseException as error:
            raise self._failure(error) from error
        self.status, self.headers = self._head.status, self._head.headers

    def read(self, amount: None = None) -> bytes:
        """The whole body. botocore names an amount even then."""
        if not self._connection:
            return b""
        try:
            data = framing.read_body(self._file, self._head)
        except BaseException as error:
            raise self._failure(error) from error
        self._release(is_reusable=self._is_sent and self._head.stays_open)
        return data

    def close(self) -> None:
        self._release(is_reusable=False)

    def _release(self, *, is_reusable: bool) -> None:
        connection, self._connection = self._connection, None
        if connection:
            self._file.close()
            if not is_reusable:
                connection.close()
            self._connections.give_back(connection)

    def _failure(self, error: BaseException) -> Any:
        self.close()
        if isinstance(error, framing.MalformedError):
            self._connections.is_understood = False
        if isinstance(error, TimeoutError):
            return exceptions.ReadTimeoutError(endpoint_url=self._url, error=error)
        if isinstance(error, OSError):
            return exceptions.ConnectionClosedError(endpoint_url=self._url, error=error)
        raise error


class Received:
    """A reply's body that has been read, in the form in which botocore takes one."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def stream(self) -> Iterator[bytes]:
        yield self.read()

    def read(self, amount: int | None = None) -> bytes:
        data = self._data[:amount]
        self._data = self._data[len(data) :]
        return data

    def close(self) -> None:
        self._data = b""
