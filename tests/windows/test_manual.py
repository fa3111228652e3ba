"""The manual's examples for the Command Prompt. `./run windows` runs these under Wine."""

import re
import subprocess
import sys

import pytest

from ocflstore import Store
from support.files import ID, PROJECT, make_folder

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="this runs with ./run windows")

PAGE = (PROJECT / "docs" / "disks.md").read_text(encoding="utf-8")
DEPOSIT, SCHEDULE = re.findall(r"^```bat\n(.*?)^```", PAGE, re.M | re.S)
POLICY = """
[roots.main]
url = 'D:\\archive'
policy = { report = 'D:\\archive.html' }
"""


@pytest.fixture
def moved(tmp_path):
    """Gives the same text with its drives in a scratch folder, where the command is installed."""
    from pip._vendor.distlib.scripts import ScriptMaker  # as pip makes ocflstore.exe

    ScriptMaker(None, str(tmp_path / "C/ocflstore/Scripts")).make("ocflstore = ocflstore.cli:main")
    (tmp_path / "D").mkdir()
    return lambda text: re.sub(r"\b([CD]):(?=\\)", lambda found: str(tmp_path / found[1]), text)


def test_the_first_deposit(tmp_path, moved):
    make_folder(tmp_path / "C/Scans/letters", {"1843.txt": "Dear Ada"})
    batch = tmp_path / "example.bat"
    batch.write_text(moved(DEPOSIT).replace("\n", "\nif errorlevel 1 exit /b 1\n"))
    done = subprocess.run(["cmd", "/d", "/c", batch], capture_output=True, cwd=tmp_path)
    assert done.returncode == 0, done
    assert Store.open(tmp_path / "D/archive").object(ID).read("1843.txt") == b"Dear Ada"


def test_the_nightly_task(tmp_path, moved, monkeypatch):
    """Wine's schtasks refuses schedules, so only the task's own command is run."""
    make_folder(tmp_path / "roaming", {"ocflstore/config.toml": moved(POLICY)})
    monkeypatch.setenv("APPDATA", str(tmp_path / "roaming"))
    monkeypatch.delenv("XDG_CONFIG_HOME")
    store = Store.create(tmp_path / "D/archive")
    store.put(b"Dear Ada", ID, name="1843.txt")
    (tmp_path / "D/archive" / store.path(ID) / "v1/content/1843.txt").write_bytes(b"Dear Bob")
    (task,) = re.findall(r'/tr "(.*)"', moved(SCHEDULE))
    done = subprocess.run(task, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (1, b"", b"")
    assert ID in (tmp_path / "C/ocflstore/nightly.log").read_text(encoding="utf-8")
    assert (tmp_path / "D/archive.html").exists()
