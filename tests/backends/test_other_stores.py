"""Backends that other packages bring: the example, installed as a user would, and faulty ones."""

import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest

from ocflstore import StorageError, Store, UsageError, audit, ingest, sync
from ocflstore.backends.stores import registry
from support.files import ID, PROJECT, cli, cli_json, contents, make_folder, read_folder
from support.oracle import assert_sound
from support.racing import race_for_one_object

pytestmark = [pytest.mark.slow, pytest.mark.posix]
EXAMPLE = PROJECT / "examples" / "sqlite-backend"
FAULTY = """
from dataclasses import replace
from ocflstore_sqlite import SqliteStore

class Careless(SqliteStore):
    def put(self, write, body, size):
        self.delete(write.key, None)
        return super().put(replace(write, expected=None), body, size)

class Forgetful(SqliteStore):
    def put(self, write, body, size):
        return super().put(replace(write, note=""), body, size)

class OnePage(SqliteStore):
    def list(self, prefix, shallow, token, limit):
        return replace(super().list(prefix, shallow, token, limit), token=None)

class NoStore: ...
"""
SCHEMES = "careless = faulty:Careless\nforgetful = faulty:Forgetful\nonepage = faulty:OnePage\n"
BROKEN = "nostore = faulty:NoStore\nabsent = no_such_module:Store\n"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    install = "-m pip install -q --no-deps --no-index --no-build-isolation --target"
    subprocess.run([sys.executable, *install.split(), folder, EXAMPLE], check=True)
    files = {
        "faulty.py": FAULTY,
        "faulty-1.dist-info/METADATA": "Name: faulty\nVersion: 1\n",
        "faulty-1.dist-info/entry_points.txt": f"[ocflstore.backends]\n{SCHEMES}{BROKEN}",
    }
    return make_folder(folder, files)


@pytest.fixture(autouse=True)
def installed(site, monkeypatch):
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    registry._registered.cache_clear()
    yield
    registry._registered.cache_clear()


@pytest.fixture
def url(tmp_path):
    return f"sqlite://{tmp_path}/archive.db/root"


def failures_in(tmp_path, text, *arguments):
    (file := tmp_path / "test_store.py").write_text(text)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", file, *arguments]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode in (0, 1) and " skipped" not in done.stdout, done.stdout
    return [x.split("::")[2].split()[0] for x in done.stdout.splitlines() if x[:6] == "FAILED"]


def test_the_example_is_short_and_keeps_the_contract(tmp_path):
    assert len((EXAMPLE / "ocflstore_sqlite.py").read_text().splitlines()) < 110
    assert failures_in(tmp_path, (EXAMPLE / "test_sqlite_store.py").read_text()) == []


@pytest.mark.long
@pytest.mark.parametrize(
    ("scheme", "test"),
    [
        ("careless", "test_a_write_needs_the_right_stamp"),
        ("forgetful", "test_the_note_stays_with_a_file"),
        ("onepage", "test_a_long_listing_is_whole_and_in_order"),
    ],
)
def test_the_contract_finds_a_fault(tmp_path, scheme, test):
    text = (EXAMPLE / "test_sqlite_store.py").read_text().replace("sqlite:", f"{scheme}:")
    assert failures_in(tmp_path, text, "-k", test) == [test]


@pytest.mark.long
def test_racing_processes(url, local):
    race_for_one_object(url, store := Store.create(url))
    assert sync(store, local.create()).ok
    local.assert_sound()


def test_it_is_a_named_root_a_replica_a_source_and_a_destination(url, local, tmp_path, monkeypatch):
    drop = make_folder(tmp_path / "drop", {"one/a": "1", "two/b": "2"})
    (config := tmp_path / "config.toml").write_text(
        f'[roots.main]\nurl = "{url}"\nclaim_seconds = 5\nreplicas = ["copy"]\n'
        f'[[roots.main.drops]]\nfolder = "{drop}"\nmin_age = "0s"\n'
        f'[roots.copy]\nurl = "{url}2"\n'
    )
    monkeypatch.setenv("OCFLSTORE_CONFIG", str(config))
    store, _ = Store.create("@main"), Store.create("@copy")
    assert cli_json("night", "-r", "@main")[-1]["verdict"] == "good"
    assert contents(Store.open(f"{url}2"), "two") == {"b": b"2"}
    store.get("one", f"{url}3")
    store.put(f"{url}3", ID)
    store.get(ID, tmp_path / "out")
    assert read_folder(tmp_path / "out") == {"a": b"1"}
    assert [found.code for found in store.purge("one").findings][:1] == ["remains-unknown"]
    config.write_text(f'[roots.main]\nurl = "{url}"\ncolour = "red"')
    assert "colour is no setting" in cli("ls", "-r", "@main", expect=2).errors


@pytest.mark.long
def test_workers_open_it_again(url, local, tmp_path):
    drop = make_folder(tmp_path / "drop", {f"{n}/a": str(n) for n in range(4)})
    store = Store.create(url)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert ingest(store, drop, executor=pool).counts == {"stored": 4}
        assert audit(store, executor=pool).counts == {"valid": 4}
        assert sync(store, local.create(), executor=pool).ok
    assert_sound(local.location)


def test_a_store_that_ignores_conditions_takes_consent(url, monkeypatch):
    url = url.replace("sqlite:", "careless:")
    monkeypatch.setenv("OCFLSTORE_SINGLE_WRITER", "1")
    Store.create(url).put(b"1", ID, name="a")
    monkeypatch.delenv("OCFLSTORE_SINGLE_WRITER")
    store = Store.open(url)
    with pytest.raises(StorageError, match="--single-writer"):
        store.put(b"2", ID, name="a")
    found = store.info(probe=True)
    assert (found.concurrency, found.findings[0].code) == ("advisory", "no-conditions")
    assert contents(store) == {"a": b"1"} and all(result.valid for result in store.validate())


@pytest.mark.parametrize(("scheme", "said"), [("nostore", "no ObjectStore"), ("absent", "no_such")])
def test_a_package_that_cannot_serve_its_scheme(scheme, said):
    with pytest.raises(UsageError, match=said):
        Store.open(f"{scheme}://somewhere")
