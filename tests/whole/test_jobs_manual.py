"""The manual's schedules and request counts."""

import os
import re
import shlex
import subprocess
from collections import Counter

import pytest

from ocflstore import Store, audit, ingest, migrate, repair, sync
from support.files import COMMAND, PROJECT, make_folder
from support.jobs import everything
from support.places import LocalPlace
from support.wire import Wire

PAGE = (PROJECT / "docs/jobs.md").read_text()


def blocks(language):
    page = (PROJECT / "docs/night.md").read_text()
    guide = page.partition("## Set up the nights")[2].partition("\n## ")[0]
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", guide, re.MULTILINE | re.DOTALL))


def from_cron(text):
    assert "%" not in text  # cron would end the command there
    commands = re.findall(r"^(?:[\d*,/-]+ +){5}(.+)", text, re.MULTILINE)
    settings = re.findall(r"^(\w+)=(.*)", text, re.MULTILINE)
    return dict(settings), [["/bin/sh", "-c", command] for command in commands]


@pytest.mark.slow
def test_the_guides_policy_runs_from_its_cron_line(tmp_path):
    script = f'#!/bin/sh\nexec {shlex.join(COMMAND)} "$@"\n'
    (policy,) = re.findall(r"<<'END'\n(.*?)^END", blocks("sh"), re.MULTILINE | re.DOTALL)
    home = tmp_path / ".config/ocflstore"
    make_folder(tmp_path, {"opt/ocflstore/bin/ocflstore": script})
    make_folder(home, {"config.toml": policy, "drop/one/a": "1"})
    (tmp_path / "opt/ocflstore/bin/ocflstore").chmod(0o755)
    for path in (home / "drop").rglob("*"):
        os.utime(path, (1e9, 1e9))
    store, replica = Store.create(home / "archive"), Store.create(home / "replica")
    settings, (command,) = from_cron(blocks("cron").replace(" /opt/", f" {tmp_path}/opt/"))
    env = {name: x for name, x in os.environ.items() if not name.startswith("XDG_")}
    env |= {"HOME": str(tmp_path), **settings}
    done = subprocess.run(command, env=env, capture_output=True, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")  # Output would be mailed.
    assert list(store) == ["ark:12345/one"] and everything(replica) == everything(store)
    assert "ark:12345/one" in (home / "receipts/one.txt").read_text()
    assert os.listdir(home / "done") == ["one"]
    assert "Good: 1 object checked" in (home / "archive.html").read_text()


def requests_of_each_job(place, drop, scratch):
    wire = Wire(place, claim_seconds=3600)
    places, disk = (place.elsewhere(), place.elsewhere()), LocalPlace(scratch).create()
    store, target = (each.create(layout="0004", s3=wire.options, jobs=1) for each in places)
    for seed in ("seed-1", "seed-2"):  # a root's first objects pay for checking its layout
        store.put(b"seed", seed, name="a")
        assert sync(store, target).ok
    jobs = {
        "`ingest`, new": lambda: ingest(store, drop),
        "`ingest`, unchanged": lambda: ingest(store, drop),
        "`audit`, first scan and check": lambda: audit(store),
        "`audit`, later scan": lambda: audit(store, older_than=3600),
        "`audit --no-scan`, check": lambda: audit(store, scan=False),
        "`sync` to a disk, new": lambda: sync(store, disk),
        "`sync` from a disk, new": lambda: sync(disk, target),
        "`sync` from a disk, unchanged": lambda: sync(disk, target),
        "`sync` from S3 to S3, unchanged": lambda: sync(store, target),
        "`repair` from a disk, sound": lambda: repair(target, disk),
        "`migrate` to `0003`": lambda: migrate(target, "0003"),
    }
    counts = {}
    for name, job in jobs.items():
        wire.log.clear()
        assert job().ok, name
        counts[name] = Counter(operation for operation, _ in wire.log)
    return counts


def test_the_table_of_requests(seaweed, folder, tmp_path):
    """The cost of one more object, so that what each run needs anyway cancels out."""
    first, second = {"first/a": "a"}, {f"second/{number}": str(number) for number in range(5)}
    less, more = (
        requests_of_each_job(seaweed, folder(files), tmp_path) for files in (first, first | second)
    )
    kinds = (("Get", "Head"), ("Put", "Copy", "List"), ("Delete",))
    rows = []
    for name in more:
        extra = more[name] - less[name]
        numbers = [sum(n for op, n in extra.items() if op.startswith(kind)) for kind in kinds]
        assert sum(numbers) == extra.total()
        millions, cost = 10 * sum(numbers), 4 * numbers[0] + 50 * numbers[1]
        cells = [name, *numbers, f"{millions:,}", f"{millions / 10.8:.1f}", f"${cost:,}"]
        rows.append(f"| {' | '.join(map(str, cells))} |\n")
    assert "".join(rows) in PAGE, "The table should be:\n" + "".join(rows)
