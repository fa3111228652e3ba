"""What a terminal shows while a command is at work."""

import os
import re
import subprocess
import sys
from contextlib import suppress

import pytest

from support.files import COMMAND, ID, cli, noise
from support.jobs import fill

pytestmark = [pytest.mark.slow, pytest.mark.posix]

# Each listing takes a while, as it would on a slow disk.
SLOWED = """import os, time
from ocflstore.cli.app import main
def scandir(path, real=os.scandir):
    time.sleep(0.01)
    return real(path)
os.scandir = scandir
main()"""


def on_terminal(command, **streams):
    leader, follower = os.openpty()
    env = {**os.environ, "TERM": "xterm", "NO_COLOR": "1", "COLUMNS": "100"}
    process = subprocess.Popen(command, stdout=follower, stderr=follower, env=env, **streams)
    os.close(follower)
    return process, leader


def rest_of(process, leader):
    shown = b""
    with suppress(OSError), open(leader, "rb", 0) as terminal:
        while data := terminal.read(1 << 16):
            shown += data
    assert process.wait() == 0, shown
    return shown.decode()


def test_a_stalled_put_shows_its_bytes_without_colour_if_asked(local):
    local.create()
    arguments = ["put", "-", ID, "--name", "big", "-r", local.location]
    process, leader = on_terminal([*COMMAND, *arguments], stdin=subprocess.PIPE)
    process.stdin.write(noise(4 << 20))
    shown = b""
    while not re.search(rb"Storing.* [34]\.0 M", shown):
        shown += os.read(leader, 1 << 16)
    process.stdin.close()
    assert "\x1b[3" not in shown.decode(errors="replace") + rest_of(process, leader)
    assert cli(*arguments, stdin=b"1").errors == ""


@pytest.mark.parametrize(
    ("command", "label"),
    [("sync replica --init", "Copying"), ("audit", "Checking"), ("validate", "Validating")],
)
def test_work_on_many_objects_shows_a_total_and_the_time_left(local, tmp_path, command, label):
    names = [f"o:{number}" for number in range(30)]
    fill(local.create(layout="0002"), names, versions=1)
    arguments = [*command.split(), "-r", local.location, "--jobs", "1"]
    shown = rest_of(*on_terminal([sys.executable, "-c", SLOWED, *arguments], cwd=tmp_path))
    assert re.search(rf"{label} .* \d+ of 30 objects, 0:00:\d\d left", shown)
    # What stays on the screen is the results alone, each on a line of its own.
    screen = [line.rpartition("\r\x1b[2K")[2] for line in shown.split("\r\n")]
    assert sorted(line.partition(": ")[0] for line in screen if "o:" in line) == sorted(names)
    assert not any(label in line for line in screen)
