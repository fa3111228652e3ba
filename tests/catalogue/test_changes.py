"""The feed of changes, followed as an indexer would."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from random import Random

import pytest

from ocflstore import OcflStoreError, Store, UsageError, migrate
from support.files import ID

INDEXER = """
import json, os, sys, ocflstore
store, file = ocflstore.Store.open(sys.argv[1]), sys.argv[2]
cursor, heads = json.load(open(file))
while True:
    page = store.changes(after=cursor, limit=3)
    if page.restarted:
        heads = {}
    for change in page.changes:
        heads[change.id] = change.head
    with open(file + "~", "w") as saved:
        json.dump([cursor := page.cursor, heads], saved)
    os.replace(file + "~", file)
    if not page.changes and sys.argv[3:]:
        break
"""


@pytest.fixture(params=["local", "moto"])
def place(request):
    return request.getfixturevalue(request.param)


class Follower:
    def __init__(self, store):
        self.store, self.page = store, None

    def __call__(self, **options):
        self.page = self.store.changes(after=self.page and self.page.cursor, **options)
        return [(change.id, change.kind, change.head) for change in self.page.changes]


def test_each_kind_of_change(place):
    store = place.create()
    news, other = Follower(store), place.open()
    assert news() == [] and not news.page.restarted
    other.put(b"1", "a", name="f", created="1999-01-01T00:00Z")
    other.put(b"1", "b", name="f")
    other.put(b"2", "b", name="g", merge=True)
    assert news() == [("a", "created", "v1"), ("b", "created", "v2")] and news() == []
    other.erase("b", ["g"])
    other.put(b"2", "a", name="f", draft=True)
    assert news() == [("a", "updated", "v2"), ("b", "updated", "v2")]
    assert [change.mutable_head for change in news.page.changes] == [True, False]
    other.discard("a")
    other.rename("b", "c")
    assert news() == [("b", "renamed", None), ("a", "updated", "v1"), ("c", "created", "v2")]
    assert news.page.changes[0].new_id == "c"
    other.purge("a")
    other.put(b"3", "a", name="f")
    assert news() == [("a", "removed", None), ("a", "created", "v1")]
    assert migrate(other, "0004").ok and news() == []
    place.delete(other.path("c"))
    assert news() == [("c", "removed", None)] and len(news.page.cursor) < 32


def test_a_lost_catalogue_starts_again_with_the_removals(place):
    store = place.create()
    for name in "abc":
        store.put(b"1", name, name="f")
    (news := Follower(store))()
    store.purge("a")
    shutil.rmtree(os.environ["XDG_CACHE_HOME"])
    assert news(limit=2) == [("a", "removed", None), ("b", "created", "v1")]
    assert news.page.restarted
    assert news(limit=2) == [("c", "created", "v1")] and not news.page.restarted


def test_a_damaged_object_is_not_removed_and_is_named(local):
    (store := local.create()).put(b"1", ID, name="f")
    (news := Follower(store))()
    sound = local.files()[inventory := f"{store.path(ID)}/inventory.json"]
    local.write(inventory, b"{")
    assert news() == [] and [found.code for found in news.page.findings] == ["not-seen"]
    local.write(inventory, sound)
    assert news() == [] and not news.page.findings
    local.write(inventory, b"{")
    news()
    local.delete(store.path(ID))
    assert news() == [(ID, "removed", None)]


def test_only_a_page_that_is_not_full_takes_a_walk(local, monkeypatch):
    store = local.create()
    for name in "abcde":
        store.put(b"1", name, name="f")
    assert len((news := Follower(store))(limit=2)) == 2
    store.put(b"2", "a", name="f")
    store.put(b"2", "e", name="f")
    list(store.summaries())
    monkeypatch.setattr(os, "scandir", None)
    assert news(limit=2) == [("c", "created", "v1"), ("d", "created", "v1")]
    assert news(cached=True) == [("a", "updated", "v2"), ("e", "created", "v2")]


@pytest.mark.posix
def test_what_cannot_be_followed(local, memory):
    with pytest.raises(UsageError, match="cursor"):
        local.create().changes(after="yesterday")
    with pytest.raises(UsageError, match="lasting catalogue"):
        memory.create().changes()


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.long
def test_an_indexer_that_is_killed_beside_racing_writers(local, tmp_path):
    store, file = local.create(), tmp_path / "index.json"
    file.write_text("[null, {}]")
    command = [sys.executable, "-c", INDEXER, local.location, file]

    is_over = False

    def write(seed):
        random, own = Random(seed), Store.open(local.location)
        while not is_over:
            name, other = random.sample("abcdefgh", 2)
            with suppress(OcflStoreError):
                if (dice := random.random()) < 0.7:
                    own.put(random.randbytes(8), name, name="f")
                else:
                    own.purge(name) if dice < 0.85 else own.rename(name, other)
            time.sleep(0.01)

    with ThreadPoolExecutor(2) as pool:
        writers = [pool.submit(write, seed) for seed in range(2)]
        try:
            for turn in range(4):
                before = file.read_text()
                with subprocess.Popen(command) as indexer:
                    while file.read_text() == before and indexer.poll() is None:
                        time.sleep(0.02)
                    time.sleep(0.1 * turn)
                    indexer.kill()
                assert indexer.returncode == -signal.SIGKILL
        finally:
            is_over = True
        assert [writer.result() for writer in writers] == [None, None]
    subprocess.run([*command, "to the end"], check=True)
    heads = {name: head for name, head in json.loads(file.read_text())[1].items() if head}
    assert heads == {name: store.object(name).head for name in store} != {}
