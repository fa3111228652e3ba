"""The lines of release 1.1.0 keep their meaning, and that release can read today's."""

import json
import os
import subprocess
import sys

import pytest

from ocflstore import audit, events
from support.copies import ONE, carried_out, synced
from support.files import PROJECT
from support.jobs import everything

REMOVALS = {
    "rename and erase": "main.rename('a:1', 'new'); main.erase('new', ['file1'])",
    "and back": "main.rename('a:1', 'b'); main.erase('b', ['file1']); main.rename('b', 'a:1')",
    "purge, restore and purge": "main.purge('a:1', reason='one'); repair(main, third, ['a:1']); "
    "main.purge('a:1', reason='two')",
}


def in_release(environment, code, main, third):
    start = "import sys; from ocflstore import *; main, third = map(Store.open, sys.argv[1:]); "
    command = [sys.executable, "-c", start + code, main.place.location, third.place.location]
    subprocess.run(command, env=os.environ | environment, cwd=main.place.location, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", REMOVALS)
def test_its_removals_are_carried_out_and_stay_down(second_release, copies, name):
    main, replica, third = copies
    in_release(second_release, REMOVALS[name], main, third)
    synced(third, main)
    assert not main.has(ONE) and audit(main.store).ok
    assert carried_out(main, replica)["a:1"].status == "removed"
    assert everything(replica.store) == everything(main.store) and not replica.has(ONE)


@pytest.mark.slow
def test_its_restoration_in_each_root_does_not_contest_a_later_purge(second_release, copies):
    main, replica, third = copies
    code = f"""replica = Store.open({str(replica.place.location)!r})
main.purge('a:1', reason='one'); sync(main, replica, apply_removals=True)
repair(main, third, ['a:1']); sync(main, replica, ['a:1'])
import time; time.sleep(1); main.purge('a:1', reason='two')"""
    in_release(second_release, code, main, third)
    assert carried_out(main, replica)["a:1"].status == "removed" and not replica.has(ONE)


@pytest.mark.slow
def test_it_finds_no_damage_in_the_lines_of_today(second_release, copies):
    main, _, third = copies
    stored = json.loads((PROJECT / "tests/releases/4-lineage.json").read_text())["root"]
    for path in (path for path in stored if path.startswith("ocflstore-removals-")):
        main.place.write(path, stored[path].encode())
    kinds = [event.type for event in events(main.store, "c:3")]
    assert kinds == ["purge", "restoration", "purge"]
    in_release(second_release, "assert all(each.valid for each in main.validate())", main, third)
