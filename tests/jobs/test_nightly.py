"""The jobs together, and on other executors."""

import json
import multiprocessing
import os
import pickle
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from ocflstore import S3Options, UsageError, audit, ingest, sync
from support.files import COMMAND, cli, cli_json, make_folder
from support.jobs import everything, fill
from support.packages import aip, bag, bundle, conservancy, iirds, iirds_rdf, tar_of, zip_of
from support.places import LocalPlace
from support.servers import CREDENTIALS, free_ports


def mixed_drop(drop, count):
    drop.mkdir()
    for number in range(count):
        name = f"urn:x:{number}"
        [
            lambda path: make_folder(path, bag({"a": name}, f"External-Identifier: {name}\n")),  # noqa: B023
            lambda path: tar_of(path, aip(objid=name), "aip"),  # noqa: B023
            lambda path: tar_of(path, conservancy(), "My Bag", "w:gz"),
            lambda path: zip_of(path, bundle()),
            lambda path: zip_of(path, iirds(iirds_rdf(identifier=name))),  # noqa: B023
        ][number % 5](drop / str(number))
    return drop


@pytest.mark.slow
@pytest.mark.long
def test_a_year_in_an_archive(local, seaweed, tmp_path):
    env = {"OCFLSTORE_ROOT": str(local.location)}
    drop = mixed_drop(tmp_path / "drop", 100)
    stored = cli_json("ingest", drop, "--init", "--id-template", "urn:x:{name}", env=env)
    assert sorted(line["id"] for line in stored) == sorted(f"urn:x:{n}" for n in range(100))
    assert len({line["kinds"][-1] for line in stored}) == 5
    assert len(cli_json("sync", seaweed.location, "--init", "--layout", "0004", env=env)) == 100
    cli("audit", env=env)
    store = local.open()
    expected = everything(store)
    local.write(f"{store.path('urn:x:5')}/v1/content/data/a", "urn:x:6")
    local.delete(f"{store.path('urn:x:11')}/v1/content/11")
    local.delete(store.path("urn:x:99"))
    harmed = {"urn:x:5", "urn:x:11", "urn:x:99"}
    assert {
        line["id"] for line in cli_json("audit", env=env, expect=1) if not line["valid"]
    } == harmed
    mended = cli_json("repair", "--from", seaweed.location, env=env)
    assert {line["id"] for line in mended if line["status"] != "sound"} == harmed
    cli("migrate", "--layout", "0003", env=env)
    assert len(cli_json("audit", env=env)) == 100
    assert everything(local.open()) == expected
    local.assert_sound()
    seaweed.assert_sound()


def test_a_process_pool(local, moto, folder):
    store, target = local.create(), moto.create()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert ingest(store, folder({"a": "1", "b": "2"}), executor=pool).counts == {"stored": 2}
        assert sync(store, target, executor=pool).counts == {"copied": 2}
        assert audit(target, executor=pool).counts == {"valid": 2}
        with pytest.raises(UsageError, match="other processes"):
            audit(moto.open(s3=S3Options(client=moto.client)), executor=pool)


def test_tasks_are_few_at_a_time_and_hold_no_credentials(local, moto):
    tasks, waiting = [], set()

    class Watched(ThreadPoolExecutor):
        def submit(self, function):
            tasks.append(pickle.dumps(function))
            assert sum(not future.done() for future in waiting) < 3
            waiting.add(future := super().submit(function))
            return future

    store = fill(local.create(), [f"o:{number}" for number in range(12)], versions=1)
    with Watched(2) as pool:
        assert sync(store, moto.create(), executor=pool, in_flight=3).counts == {"copied": 12}
    assert len(tasks) > 3 and not any(
        CREDENTIALS["AWS_SECRET_ACCESS_KEY"].encode() in t for t in tasks
    )


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address, and its two workers."""
    (port,) = free_ports(1)
    address, dask = f"tcp://127.0.0.1:{port}", Path(sys.executable).with_name("dask")
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        log = stack.enter_context((tmp_path / "dask.log").open("wb"))

        def start(*arguments):
            env = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
            process = subprocess.Popen([dask, *arguments, *quiet], stdout=log, stderr=log, env=env)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", str(port))
        workers = [start("worker", address, "--no-nanny", "--nthreads", "1") for _ in range(2)]
        deadline = time.monotonic() + 90
        while (tmp_path / "dask.log").read_text().count("Registered to") < 2:
            assert time.monotonic() < deadline, (tmp_path / "dask.log").read_text()
            time.sleep(0.1)
        yield address, workers


@pytest.mark.slow
@pytest.mark.long
def test_a_dask_worker_is_killed_mid_job(local, folder, tmp_path, cluster):
    address, workers = cluster
    store, replica = local.create(), LocalPlace(tmp_path)
    drop = folder({f"o{number}/a": str(number) for number in range(400)})
    shared = ["-r", local.location, "--scheduler", address]
    with subprocess.Popen(
        [*COMMAND, "ingest", drop, "--json", *shared], stdout=subprocess.PIPE
    ) as job:
        lines = [job.stdout.readline() for _ in range(20)]
        workers[0].kill()
        assert len(list(store)) < 400
        lines += job.stdout.readlines()
    assert (
        job.returncode == 0 and len({json.loads(line)["id"] for line in lines}) == len(lines) == 400
    )
    assert [store.object(name).head for name in store] == ["v1"] * 400
    local.assert_sound()
    assert len(cli_json("sync", replica.location, "--init", *shared)) == 400
    assert len(cli_json("audit", *shared)) == 400
    local.write(f"{store.path('o7')}/v1/content/a", b"x")
    [repaired] = cli_json("repair", "o7", "--replica", replica.location, *shared)
    assert repaired["status"] == "repaired"
    assert everything(replica.open()) == everything(store)
