"""Nights that hang, overlap, are interrupted, or run on other machines."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import pytest

from ocflstore import events, sync
from ocflstore.jobs import cluster
from ocflstore.jobs.night import watchdog
from ocflstore.jobs.night.copy import NightCopy
from support.files import COMMAND, PROJECT, cli
from support.night_site import Site, codes, failed, step, warned
from support.oracle import assert_sound
from support.proxy import proxy

pytestmark = [pytest.mark.posix, pytest.mark.slow]
NIGHT = [*COMMAND, "night", "--root", "@main"]


@pytest.fixture
def impatient(monkeypatch):
    start = watchdog.Watchdog.__init__

    def lowered(self, max_time):
        start(self, max_time)
        self.patience = 1

    monkeypatch.setattr(watchdog.Watchdog, "__init__", lowered)
    monkeypatch.setattr(watchdog, "_TICK_SECONDS", 0.02)


@contextmanager
def failing_cloud(folder, place, **policy):
    """Its server answers nothing more from the first request for which `site.hangs_at` is true."""
    is_over, is_hung = threading.Event(), threading.Event()

    def rule(request):
        if is_hung.is_set() or site_hangs(request):
            is_hung.set()
            is_over.wait()

    def site_hangs(request):
        return site is not None and site.hangs_at(request)

    site = None
    with proxy(place.endpoint, rule) as endpoint:
        cloud = {"url": place.location, "endpoint": endpoint}
        made = Site(folder, others={"cloud": cloud}, **policy)
        made.hangs_at = lambda request: False
        site = made
        try:
            yield site
        finally:
            is_over.set()
            while watchdog.has_left_threads():
                time.sleep(0.01)


MOMENTS = {
    "open": lambda request: True,
    "sync": lambda request: request.is_write and "/content/" in request.path,
    "audit": lambda request: request.command == "GET" and "/content/" in request.path,
}


@pytest.mark.parametrize(
    "moment", ["open", "sync", pytest.param("audit", marks=pytest.mark.thorough)]
)
@pytest.mark.long
def test_a_copy_that_hangs_is_given_up(tmp_path, moto, impatient, moment):
    with failing_cloud(tmp_path, moto) as site:
        site.deliver("letters")
        site.hangs_at = MOMENTS[moment]
        result = site.night()
        assert failed(result) == [(moment, "@cloud")] and codes(result) == {"unreachable"}
        for root in ("@main", "@second"):
            assert step(result, "audit", root).counts == {"valid": 1}
        assert step(result, "release").counts == {"waiting": 1}
        assert "@cloud" in site.notices()[0]["text"]


@pytest.mark.long
def test_the_command_ends_although_a_copy_still_hangs(tmp_path, moto):
    with failing_cloud(tmp_path, moto, max_time="1min") as site:
        site.deliver("letters")
        site.hangs_at = MOMENTS["sync"]
        done = cli("night", "--root", "@main", "--quiet", expect=1, timeout=50)
        assert "@cloud did not answer within 10 seconds" in done.text and site.notices()


@pytest.mark.long
def test_a_step_that_is_slow_but_whose_copies_answer_is_waited_for(
    tmp_path, impatient, monkeypatch
):
    scan, pauses = NightCopy.scan, [0, 1.5]
    monkeypatch.setattr(NightCopy, "scan", lambda *x: time.sleep(pauses.pop()) or scan(*x))
    Site(tmp_path, "a").good_night()


def test_an_interrupted_night_has_stopped_when_it_returns(tmp_path):
    site = Site(tmp_path)
    for number in range(8):
        site.deliver(str(number))

    def interrupt(item):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        site.night(on_item=interrupt)
    assert not watchdog.has_left_threads() and not site.notices()
    site.good_night()
    assert len(os.listdir(site.done)) == len(list(site.second)) == 8


def test_what_another_job_has_copied_since_the_walk_is_no_loss(tmp_path):
    site = Site(tmp_path)
    for name in "ab":
        site.main.put(b"1", name, name="file")
    site.deliver("letters")
    scan, others = NightCopy.scan, [lambda: sync(site.main, site.second)]

    def scan_and_be_overtaken(copy, on_item):
        objects = scan(copy, on_item)
        if copy.name == "@second" and others:
            others.pop()()
        return objects

    with mock.patch.object(NightCopy, "scan", scan_and_be_overtaken):
        assert not warned(site.good_night()) and not others


def busy_site(folder, number):
    site = Site(folder, "a")
    site.rot("main", "a")
    for each in range(number):
        site.deliver(f"box-{each}", str(each))
    return site


def assert_all_done(site, number):
    assert sorted(os.listdir(site.done)) == sorted(f"box-{each}" for each in range(number))
    assert not os.listdir(site.drop) and site.file("main", "a").read_text() == "a"
    for name, store in site.stores.items():
        assert [len(store.object(each).log()) for each in store] == [1] * (number + 1)
        assert_sound(site.folder / name)


@pytest.mark.long
@pytest.mark.parametrize(
    ("stop", "code"), [(signal.SIGINT, 130), pytest.param(9, -9, marks=pytest.mark.thorough)]
)
def test_a_night_that_is_stopped_is_simply_run_again(tmp_path, stop, code):
    site = busy_site(tmp_path, 12)
    with subprocess.Popen(
        NIGHT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (tmp_path / "main/box-1").exists():
            time.sleep(0.002)
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate()[0] and process.returncode == code
    site.good_night()
    assert_all_done(site, 12)


@pytest.mark.long
def test_two_nights_at_once_do_no_harm(tmp_path):
    site = busy_site(tmp_path, 10)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    for process in [subprocess.Popen(NIGHT, **pipes) for _ in range(2)]:
        text = process.communicate()[0]
        assert process.returncode in (0, 1) and "the verdict is" in text, text
        assert not any(word in text for word in ("unexpected", "mass-loss", "may be lost")), text
    site.good_night()
    assert_all_done(site, 10)
    assert len(list(events(site.second, type="night"))) == 3


@pytest.mark.long
def test_on_a_process_pool(tmp_path):
    site = busy_site(tmp_path, 2)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        site.good_night(executor=pool)
    assert_all_done(site, 2)


@pytest.mark.long
def test_on_a_dask_cluster(tmp_path):
    from distributed import LocalCluster

    site = busy_site(tmp_path, 2)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **settings) as dask:
        ran = site.command("--scheduler", dask.scheduler_address)
        assert ran.code == 0 and dask.scheduler.n_tasks, ran.text
    assert_all_done(site, 2)


@pytest.mark.long
def test_a_cluster_that_is_down_fails_the_night_but_does_not_stop_it(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.1)
    site = busy_site(tmp_path, 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        ran = site.command("--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert ran.code == 1 and "cannot reach the Dask scheduler" in site.notices()[0]["text"]
    assert_all_done(site, 1)


@pytest.mark.long
def test_the_example(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command, env = ["sh", PROJECT / "examples/night.sh"], os.environ | {"PATH": path}
    done = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for words in ("1 new", "1 released", "1 object mended", "Dear Ada"):
        assert words in done.stdout + done.stderr
