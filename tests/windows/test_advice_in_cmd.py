"""The verdict's advice, pasted into the Command Prompt. `./run windows` runs this under Wine."""

import subprocess
import sys

import pytest

from support.advice import commands_of
from support.health import Estate
from support.places import LocalPlace

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="this runs with ./run windows")


def test_advice_works_in_the_command_prompt(tmp_path):
    # Wine's own `move` cannot join quoted pieces, so only the other root has a variable's name.
    places = [LocalPlace(tmp_path / name) for name in ("a %OS% & ^ b", "c 100% & d ^ (e)!")]
    estate = Estate(*places, tmp_path, ["a:1"])
    estate.main.write(estate.file("a:1"), b"a:1 ?")
    estate.copy.write("x y/a=b & ^", b"?")
    estate.audit()
    assert estate.codes() == ["damaged", "stray"]
    for command in commands_of(estate.status()):
        # Only the program's name is replaced, since no ocflstore.exe is installed here.
        line = command.replace("ocflstore ", f"{sys.executable} -m ocflstore ", 1)
        line = line if command.startswith("ocflstore ") else command
        done = subprocess.run(f'cmd /d /s /c "{line}"', capture_output=True)
        assert done.returncode == 0, (line, done.stdout, done.stderr)
    assert estate.status().verdict == "good"
    assert [path.read_bytes() for path in estate.copy.location.parent.glob("*-stray-*")] == [b"?"]
