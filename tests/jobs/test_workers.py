"""Many small objects go to workers. The command forks those, and the library starts them anew."""

import subprocess
import time

import psutil
import pytest

from ocflstore import Store, ingest
from support.files import COMMAND, cli, cli_json

COUNT = 250


def drop_of(folder, count=COUNT):
    return folder({f"o{number:04}/a": str(number) for number in range(count)})


@pytest.mark.slow
def test_validation_in_workers_finds_each_fault(local, folder):
    store = local.create(layout="0003", jobs=2)
    assert ingest(store, drop_of(folder)).counts == {"stored": COUNT}
    local.write(f"{store.path('o0007')}/v1/content/a", b"8")
    local.write(f"{store.path('o0100')}/stray", b"")
    local.delete(f"{store.path('o0200')}/v1/inventory.json.sha512")
    alone = list(Store.open(local.location, jobs=1).validate())
    assert {each.id for each in alone if not each.valid} == {"o0007", "o0100", "o0200", None}
    assert list(store.validate()) == alone
    printed = cli_json("validate", "-r", local.location, "--jobs", 2, expect=1)
    assert [(line["path"], line["valid"]) for line in printed] == [(x.path, x.valid) for x in alone]


@pytest.mark.slow
def test_a_fork_prints_nothing_a_second_time(local, folder):
    drop = drop_of(folder)
    (drop / ".hidden").write_text("")
    local.create()
    lines = cli("ingest", drop, "-r", local.location, "--jobs", 2).text.splitlines()
    assert len(lines) == len(set(lines)) == COUNT + 2
    local.assert_sound()


@pytest.mark.posix
@pytest.mark.slow
@pytest.mark.parametrize("victim", ["command", "worker"])
def test_a_kill_leaves_no_worker_and_no_half_object(local, folder, victim):
    store, drop = local.create(layout="0003"), drop_of(folder, 1000)
    arguments = [*COMMAND, "ingest", drop, "-r", local.location, "--jobs", "2", "--quiet"]
    with subprocess.Popen(arguments) as command:
        while not any(local.location.glob("*/*/*/o*")):
            assert command.poll() is None
            time.sleep(0.002)
        workers = psutil.Process(command.pid).children()
        (command if victim == "command" else workers[0]).kill()
    assert command.returncode == (-9 if victim == "command" else 0) and len(workers) == 2
    while any(map(is_running, workers)):
        time.sleep(0.01)
    assert ingest(store, drop).ok and len(list(store)) == 1000
    assert all(verdict.valid for verdict in store.validate())


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
