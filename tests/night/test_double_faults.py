"""A loss or damage that meets a takedown or a delivery before a night has seen it."""

import shutil

import pytest

from ocflstore import Store, night
from support.files import contents, make_folder, read_folder
from support.health import configure

_CONFIG = """
[roots.main]
url = '{0}/main'
replicas = ["second", "third"]
policy.apply_removals = true
drops = [{{ folder = '{0}/drop', done = '{0}/done' }}]

[roots.second]
url = '{0}/second'

[roots.third]
url = '{0}/third'
"""
NAMES = ("main", "second", "third")
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def archive(tmp_path):
    configure(_CONFIG.format(tmp_path))
    for name in NAMES:
        Store.create(f"@{name}", layout="0002").close()
    make_folder(tmp_path / "drop", {"a/1": b"the first", "b/1": b"another"})
    assert night("@main").ok


def test_a_replicas_takedown_reaches_the_other_though_the_root_lacks_the_object(tmp_path):
    shutil.rmtree(tmp_path / "main/a")
    Store.open("@third").purge("a", reason="private")
    result = night("@main")
    assert result.ok, result.text
    assert not any(b"the first" in read_folder(tmp_path / name).values() for name in NAMES)


def test_an_update_follows_the_history_that_the_root_has_lost(tmp_path):
    shutil.rmtree(tmp_path / "main/a")
    make_folder(tmp_path / "drop", {"a/1": b"the first", "a/2": b"the second"})
    result = night("@main")
    assert result.ok, result.text
    for store in (Store.open(f"@{name}") for name in NAMES):
        assert [set(contents(store, "a", x)) for x in ("v1", "v2")] == [{"1"}, {"1", "2"}]


def test_damage_that_is_repaired_does_not_fail_a_replicas_takedown(tmp_path):
    Store.open("@main").put(b"private", "b", name="2", merge=True)
    Store.open("@main").erase("b", ["2"], reason="private")
    assert night("@main").ok
    Store.open("@second").purge("a", reason="private")
    (tmp_path / "second/b/inventory.json").write_bytes(b"?")
    result = night("@main")
    assert result.ok and not (tmp_path / "main/a").exists(), result.text


def test_a_delivery_waits_while_its_lost_object_cannot_be_repaired(tmp_path):
    shutil.rmtree(tmp_path / "main/a")
    make_folder(tmp_path / "drop", {"a/2": b"the second"})
    for name in NAMES[1:]:
        (tmp_path / name).rename(tmp_path / f"{name}-away")
    result = night("@main")
    assert not result.ok and "this delivery waits" in result.text
    assert not (tmp_path / "main/a").exists() and (tmp_path / "drop/a/2").exists()
    for name in NAMES[1:]:
        (tmp_path / f"{name}-away").rename(tmp_path / name)
    assert night("@main").ok and Store.open("@third").object("a").head == "v2"
