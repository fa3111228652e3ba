"""Many small objects go to workers. The command forks those, and the library starts them anew."""

import os
import signal
import subprocess
import time

import psutil
import pytest

from ocflstore import Store, ingest
from ocflstore.jobs.handle import Handle
from ocflstore.jobs.runner import Runner, Task
from support.files import COMMAND, cli, cli_json
from support.jobs import Inline

COUNT = 250
TWO_ROUNDS = 2100
"""Two workers are still busy with so many when the first object appears."""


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
    store, drop = local.create(layout="0003"), drop_of(folder, TWO_ROUNDS)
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
    assert ingest(store, drop).ok and len(list(store)) == TWO_ROUNDS
    assert all(verdict.valid for verdict in store.validate())


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Slow(Task):
    def one(self, item):
        time.sleep(0.03 * (item > 20))
        return item

    def failed(self, item, error):
        raise error


def test_a_batch_that_turns_slow_hands_back_its_rest(local, monkeypatch):
    """A night's watchdog, the receipts and the journal all wait for its results."""
    monkeypatch.setattr("ocflstore.jobs.runner._BATCH_SECONDS", 0.005)
    batches = []

    class Counting(Inline):
        def submit(self, function):
            batches.append((future := super().submit(function)).result().results)
            return future

    with Runner(Counting(), 1, Handle(local.create())) as runner:
        assert list(runner.map(Slow(), range(30))) == list(range(30))
    assert all(sum(item > 20 for item in batch) <= 1 for batch in batches)


@pytest.mark.posix
@pytest.mark.slow
def test_a_hang_up_ends_the_workers_quietly(local, folder):
    local.create(layout="0003")
    arguments = [
        *COMMAND,
        "ingest",
        drop_of(folder, TWO_ROUNDS),
        "-r",
        local.location,
        "--jobs",
        "2",
        "-q",
    ]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, start_new_session=True) as command:
        while not any(local.location.glob("*/*/*/o*")):
            assert command.poll() is None
            time.sleep(0.002)
        os.killpg(command.pid, signal.SIGHUP)
        assert command.stderr.read() == b"ocflstore: interrupted\n"
    local.assert_sound()
