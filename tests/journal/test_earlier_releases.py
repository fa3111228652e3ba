"""The real releases 1.0.0 and 1.1.0 beside a journal."""

import json
import os
import subprocess
import sys

import pytest

from ocflstore import audit, events, status, sync
from support.jobs import fill
from support.journals import concerns, due, faults, forget_all, happened, whole_segments

pytestmark = pytest.mark.slow


def in_release(environment, cwd, code, **values):
    """Run code with that release's library. It has `store`, and leaves its answer in `result`."""
    start = f"import json, shutil; from ocflstore import *; globals().update({values!r})"
    script = f"{start}\nstore, result = Store.open(root), None\n{code}\nprint(json.dumps(result))"
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, cwd=cwd, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


_HISTORY = """
for name in ("sound", "damaged", "vanished", "shortened", "changed", "secret", "drafted"):
    store.put(b"1", name, name="private-name")
shutil.copytree(f"{root}/shortened", "shortened")
store.put(b"2", "shortened", name="b")
if has_drafts:
    store.put(b"2", "drafted", name="b", draft=True)
assert audit(store, state=state).ok
for name in ("damaged", "secret"):
    with open(f"{root}/{name}/v1/content/private-name", "w") as file:
        file.write("wrong")
shutil.rmtree(f"{root}/vanished")
result = audit(store, state=state).failed
"""


@pytest.mark.parametrize("release", ["released", "second_release"])
def test_a_history_is_taken_over_whole(local, tmp_path, request, release):
    store, has_drafts = local.create(layout="0002", journal=False), release == "second_release"
    state = tmp_path / "state.db"
    values = {"root": str(local.location), "state": str(state), "has_drafts": has_drafts}
    environment = request.getfixturevalue(release)
    assert in_release(environment, tmp_path, _HISTORY, **values) == 3
    checks = status(store, state=state).checks
    assert (checks.never, checks.failing, checks.vanished) == (0, 2, 1)
    old = list(events(store, type="check", state=state))
    assert len(old) == 7 and {(event.agent, event.release) for event in old} == {(None, None)}
    failing = {"damaged": "invalid", "secret": "invalid", "vanished": "vanished"}
    assert due(store, state=state) == failing

    # The release goes on with the same file, and what it finds is taken over too.
    again = "store.put(b'1', 'later', name='a'); audit(store, state=state, older_than=86400)"
    in_release(environment, tmp_path, again, **values)
    counts = happened(store, "check", state=state)
    assert [counts[str(local.location), name] for name in ("sound", "later")] == [1, 1]

    assert state.read_bytes().count(b"private-name") >= 2
    for name in ("secret", "damaged"):
        store.purge(name, reason="asked", state=state)
    assert b"private-name" not in state.read_bytes()

    store.upgrade(journal=True, state=state)
    state.unlink()
    forget_all()
    store.put(b"2", "changed", name="b")
    lost = {"vanished": {"object-vanished"}, "shortened": {"version-lost"}}
    local.delete("shortened")
    (tmp_path / "shortened").rename(local.location / "shortened")
    found = due(store)
    assert found["changed"] == "valid" and found.keys().isdisjoint(["sound", "drafted"])
    assert faults(store) == lost
    if has_drafts:
        local.delete("drafted/extensions")
        forget_all()
        assert faults(store) == lost | {"drafted": {"draft-lost"}}


_WORK = """
store.put(b"1", "new", name="a")
other = Store.open(replica)
result = [sync(store, other).ok, sync(store, other).ok, repair(store, other).ok, audit(store).ok]
result += [all(verdict.valid for x in (store, other) for verdict in x.validate())]
"""


@pytest.mark.parametrize("release", ["released", "second_release"])
def test_a_release_works_on_roots_with_journals(local, replica, tmp_path, request, release, eager):
    store, other = fill(local.create(), ["a:1", "b:2"], 1), replica.create(layout="0002")
    assert audit(store).ok and sync(store, other).ok
    assert all(audit(each).ok for each in (store, other) * 3)
    before = whole_segments(local) | whole_segments(replica)
    values = {"root": str(local.location), "replica": str(replica.location)}
    assert all(in_release(request.getfixturevalue(release), tmp_path, _WORK, **values))
    forget_all()
    replica.write("a:1/v1/content/file1", b"wrong")
    assert audit(store).ok and faults(other).keys() == {"a:1"}
    sync(store, other)
    assert concerns(store) == set()
    replica.write("a:1/v1/content/file1", b"a:1 1")
    assert audit(other).ok and sync(store, other).ok
    forget_all()
    assert concerns(store, replicas=[other]) == set()
    assert before.items() <= whole_segments(local).items() == whole_segments(replica).items()
