"""Two processes of examples/service.py on one root."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

import pytest
import requests

from support import servers
from support.files import MIB, PROJECT, contents, noise


@contextmanager
def service(place, port, mode, log):
    command = [sys.executable, PROJECT / "examples" / "service.py", place.location, f"{port}", mode]

    def ask(method, path, data=None, status=range(200, 300), **headers):
        headers = {name.replace("_", "-"): str(value) for name, value in headers.items()}
        reply = requests.request(
            method, f"http://127.0.0.1:{port}/{path}", data=data, headers=headers
        )
        assert reply.status_code in status, (reply.text, log.read_text())
        return reply

    with log.open("w") as errors, subprocess.Popen(command, stderr=errors) as server:
        try:
            while "Running on" not in log.read_text():
                with pytest.raises(subprocess.TimeoutExpired):
                    server.wait(0.05)
            yield ask
        finally:
            server.terminate()


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("where", ["local", pytest.param("seaweed", marks=pytest.mark.long)])
def test_two_servers_on_one_root(request, where, tmp_path):
    place = request.getfixturevalue(where)
    store, film = place.create(), noise(6 * MIB + 5)
    with ExitStack() as stack, ThreadPoolExecutor(6) as pool:
        one, other = both = [
            stack.enter_context(service(place, port, mode, tmp_path / f"{port}.log"))
            for port, mode in zip(servers.free_ports(2), ("", "fork"), strict=True)
        ]
        list(pool.map(lambda n: both[n % 2]("PUT", f"o/{n}", b"%d" % n), range(6)))
        one("PUT", "o/bad", b"x", [400], Content_MD5="0" * 32)

        token = one("POST", "_uploads").text
        one("PATCH", f"_uploads/{token}", film[: 6 * MIB], Upload_Offset=0)
        other("PATCH", f"_uploads/{token}", b"again", [412], Upload_Offset=0)
        offset = int(other("HEAD", f"_uploads/{token}").headers["Upload-Offset"])
        other("PATCH", f"_uploads/{token}", film[offset:], Upload_Offset=offset)
        seen = one("PUT", f"o/film.mov?upload={token}").headers["ETag"]
        other("HEAD", f"_uploads/{token}", status=[404])

        later = other("PUT", "o/0", b"mine", If_Match=seen).headers["ETag"]
        one("PUT", "o/0", b"lost", [412], If_Match=seen)
        one("POST", "o", status=[412], If_Match=seen)
        one("GET", "o/0", status=[404])
        search = partial(one, "GET", "_search?q=film")
        assert search().json() == []
        assert other("POST", "o", If_Match=later).text == "v2"
        assert search().json() == other("GET", "_search?q=film").json() == [["o", "film.mov"]]

        reply = other("GET", "o/film.mov")
        assert reply.content == film and bool(reply.history) == (where != "local")
        found = pool.map(lambda n: both[n % 2]("GET", f"o/{n}").content, range(6))
        assert list(found) == [b"mine", b"1", b"2", b"3", b"4", b"5"]
        store.rename("o", "p")
        assert search().json() == [["p", "film.mov"]]
    assert len(contents(store, "p")) == 7
    place.assert_sound()
