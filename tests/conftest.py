import gc
import hashlib
import itertools
import os
import sys
import time
from collections import defaultdict
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from ocflstore.backends.s3.backend import S3Backend
from ocflstore.backends.stores.backend import StoreBackend
from support import ceph, proxy, servers
from support.files import make_folder
from support.places import LocalPlace, MemoryPlace, S3Place
from support.release import FIRST, SECOND, release
from support.tools import missing, require

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

for name in [name for name in os.environ if name.startswith(("AWS_", "AZURE_", "OCFLSTORE_"))]:
    if name != "OCFLSTORE_CORPUS":
        del os.environ[name]
# Whatever a test forgets to set, no request can leave this machine.
os.environ.update(servers.CREDENTIALS, AWS_ENDPOINT_URL="http://127.0.0.1:1")
os.environ.pop("PYTHONUNBUFFERED", None)  # Users' output is buffered.


_SLOW_FIXTURES = {"moto", "seaweed", "moto_endpoint", "released", "s3", "bucket", "azure"}
_IMITATIONS = {
    "like-minio": proxy.minio,
    "like-old-ceph": proxy.old_ceph,
    "like-r2": proxy.r2(0.01),
}
_SHARE = 4
_ONE_IN = 4
_STARTED = time.monotonic()
SERVERS = ["seaweed", "minio", "rclone", "ceph", "azurite", *_IMITATIONS]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="no S3 servers, and no slow tests")
    parser.addoption("--long", action="store_true", help="only the long trials")
    parser.addoption("--shuffle", metavar="SEED", help="in an order that this seed decides")
    parser.addoption("--within", type=float, metavar="SECONDS", help="begin no test after this")
    parser.addoption("--thorough", action="store_true", help="every step, on every server")
    parser.addoption(
        "--share", metavar="SEED", help="a few of the cases that --thorough adds, or all"
    )


def _is_slow(item):
    given = item.callspec.params.values() if hasattr(item, "callspec") else ()
    named = {*item.fixturenames, *(value for value in given if isinstance(value, str))}
    return bool(named & _SLOW_FIXTURES or item.get_closest_marker("slow"))


def _needs_thorough(item):
    """Unless it is marked, a test of the commit runs on one kind of server only."""
    server = _server_of(item)
    is_extra = server not in (None, "seaweed") and not item.get_closest_marker("every_server")
    return is_extra or server == "ceph" or item.get_closest_marker("thorough")


def _server_of(item):
    return item.callspec.params.get("bucket") if hasattr(item, "callspec") else None


def _fits_its_server(item):
    return _server_of(item) != "azurite" or item.get_closest_marker("on_azure")


def _needs_posix(item):
    given = item.callspec.params.values() if hasattr(item, "callspec") else ()
    named = {*item.fixturenames, *(value for value in given if isinstance(value, str))}
    return bool(named & {*_SLOW_FIXTURES, "memory"} or item.get_closest_marker("posix"))


def _lot(item, seed=""):
    return int.from_bytes(hashlib.sha256(f"{seed} {item.nodeid}".encode()).digest()[:8])


def _long_ones(config, items):
    """In a run of the whole suite, that is also most slow cases of a test that has others."""
    long = {item for item in items if item.get_closest_marker("long")}
    tests = defaultdict(list)
    for item in items if config.args_source is config.ArgsSource.TESTPATHS else ():
        if item not in long and not item.get_closest_marker("every_case"):
            tests[item.nodeid.partition("[")[0]].append(item)
    for cases in tests.values():
        left_out = [item for item in cases if _is_slow(item) and _lot(item) % _ONE_IN]
        long.update(left_out[1:] if left_out == cases else left_out)
    return long


def pytest_collection_modifyitems(config, items):
    items[:] = filter(_fits_its_server, items[:])
    if sys.platform == "win32":
        items[:] = [item for item in items if not _needs_posix(item)]
    if seed := config.getoption("share"):
        added = list(filter(_needs_thorough, items))
        if seed != "all":  # Ceph takes too long to install and to start.
            added = [item for item in added if _server_of(item) != "ceph"]
        added.sort(key=lambda item: _lot(item, seed))
        items[:] = added if seed == "all" else added[:_SHARE]
    elif not config.getoption("thorough"):
        items[:] = [item for item in items if not _needs_thorough(item)]
        long, is_wanted = _long_ones(config, items), config.getoption("long")
        items[:] = [item for item in items if (item in long) == is_wanted]
    if config.getoption("quick"):
        items[:] = [item for item in items if not _is_slow(item)]
    if seed := config.getoption("shuffle"):
        items.sort(key=lambda item: _lot(item, seed))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    seconds = item.config.getoption("within")
    if seconds is not None and time.monotonic() - _STARTED > seconds:
        pytest.skip("the time that --within allows is up")


def pytest_collection_finish():
    gc.freeze()  # each full collection would otherwise visit every module and test again


@pytest.fixture(scope="session")
def moto_endpoint(tmp_path_factory):
    with servers.moto(tmp_path_factory.mktemp("moto")) as endpoint:
        yield endpoint


@pytest.fixture(scope="session")
def seaweed_bucket(tmp_path_factory):
    # One bucket for all tests: SeaweedFS gives each bucket volumes of its own.
    with servers.seaweed(tmp_path_factory.mktemp("seaweed")) as endpoint:
        yield endpoint, servers.new_bucket(servers.client_for(endpoint))


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The environment for running the first release."""
    return release(FIRST, tmp_path_factory.mktemp("release")) or pytest.skip("no git history")


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    return release(SECOND, tmp_path_factory.mktemp("release")) or pytest.skip("no git history")


@pytest.fixture
def moto(tmp_path, moto_endpoint, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", moto_endpoint)
    return S3Place(tmp_path, moto_endpoint, servers.new_bucket(servers.client_for(moto_endpoint)))


@pytest.fixture
def seaweed(tmp_path, seaweed_bucket, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", seaweed_bucket[0])
    return S3Place(tmp_path, *seaweed_bucket)


@pytest.fixture(scope="session")
def other_server(tmp_path_factory, request):
    """Gives the endpoint of a kind of server, which is started at its first use."""
    endpoints = {}

    def start(name):
        if name in _IMITATIONS:
            return proxy.proxy(request.getfixturevalue("moto_endpoint"), _IMITATIONS[name])
        if name == "ceph":
            require("radosgw")
            return ceph.radosgw(tmp_path_factory.mktemp(name))
        if name == "azurite":
            from support.azure import azurite

            return azurite(tmp_path_factory.mktemp(name))
        if not servers.program(name):
            missing(f"{name} is not installed")
        return getattr(servers, name)(tmp_path_factory.mktemp(name))

    def endpoint(name):
        if name not in endpoints:
            endpoints[name] = stack.enter_context(start(name))
        return endpoints[name]

    with ExitStack() as stack:
        yield endpoint


@pytest.fixture
def azure(tmp_path, other_server, monkeypatch):
    from support.azure import AzurePlace, allow_wires, connection_string

    endpoint = other_server("azurite")
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection_string(endpoint))
    allow_wires(monkeypatch)
    return AzurePlace(tmp_path, endpoint)


@pytest.fixture(params=SERVERS)
def bucket(request, tmp_path, other_server, monkeypatch):
    """A place on each kind of server. Only rclone's has no conditions."""
    if request.param == "azurite":
        return request.getfixturevalue("azure")
    if request.param == "seaweed":
        place = request.getfixturevalue("seaweed")
    else:
        endpoint = other_server(request.param)
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
        place = S3Place(tmp_path, endpoint, servers.new_bucket(servers.client_for(endpoint)))
    place.server, place.is_advisory = request.param, request.param == "rclone"
    if place.is_advisory:
        monkeypatch.setenv("OCFLSTORE_S3_SINGLE_WRITER", "1")
    return place


@pytest.fixture(autouse=True)
def own_home(tmp_path, monkeypatch):
    for name in ("XDG_STATE_HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"):
        monkeypatch.setenv(name, str(tmp_path.with_name(f"{tmp_path.name}-home")))


@pytest.fixture
def stride(request):
    """The longest trials stop a writer at every step only with --thorough."""
    return 1 if request.config.getoption("thorough") else 5


@pytest.fixture
def local(tmp_path):
    return LocalPlace(tmp_path)


@pytest.fixture
def memory(tmp_path):
    return MemoryPlace(tmp_path)


@pytest.fixture(
    params=["local", "moto", "memory", pytest.param("azure", marks=pytest.mark.thorough)]
)
def place(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def store(place):
    """A new root on each backend. Whatever the test leaves there must satisfy ocfl-py."""
    yield place.create()
    place.assert_sound()


@pytest.fixture
def folder(tmp_path):
    """Makes a new folder with the given files."""
    numbers = itertools.count()
    return lambda files: make_folder(tmp_path / f"source-{next(numbers)}", files)


@pytest.fixture
def expired(monkeypatch):
    """Every claim looks old, which spares waiting at each step. One test really waits."""
    for kind in (S3Backend, StoreBackend):

        def aged(self, path, snapshot=kind.snapshot):
            found = snapshot(self, path)
            return found and found._replace(age=1e6)

        monkeypatch.setattr(kind, "snapshot", aged)
