import io
import signal
import subprocess
import tarfile
import time

import pytest

from support.files import COMMAND, ID, MIB, cli, cli_json, noise, read_folder


@pytest.fixture
def root(local, monkeypatch):
    monkeypatch.setenv("OCFLSTORE_ROOT", str(local.location))
    local.create().put(b"one", ID, name="a")
    return local


@pytest.mark.parametrize("place", ["local", "moto"], indirect=True)
@pytest.mark.slow
def test_every_command_in_json(place, folder, tmp_path, monkeypatch):
    (made,) = cli_json(
        "init", "--root", place.location, "--set", "encapsulation=4", "--spec", "1.0"
    )
    assert made["layout_options"] == {"encapsulation": 4}
    monkeypatch.setenv("OCFLSTORE_ROOT", str(place.location))
    (put,) = cli_json("put", folder({"a": b"1", "b": b"1"}), ID, "-m", "First", "--user", "U")
    wanted = {"id": ID, "version": "v1", "changed": True, "added": 2, "modified": 0, "removed": 0}
    assert put.items() >= {**wanted, "bytes_written": 1, "deduplicated": 1}.items()
    assert cli_json("path", ID) == [{"id": ID, "path": "ar/k+/12/34/5=/6/45=6"}]
    assert cli_json("ls") == [{"id": ID}]
    assert [line["path"] for line in cli_json("ls", ID)] == ["a", "b"]
    assert cli_json("mv", ID, "a", "c")[0]["version"] == "v2"
    assert cli_json("diff", ID) == [{"change": "renamed", "path": "c", "old_path": "a"}]
    assert cli_json("rm", ID, "b", "c")[0]["removed"] == 2
    assert cli_json("revert", ID, "1", "a")[0]["added"] == 1
    first = cli_json("log", ID, "b")[0]
    assert (first["version"], first["message"], first["user"]) == ("v1", "First", "U")
    assert cli_json("upgrade")[0]["version"] == "v5"
    assert cli_json("info", ID)[0]["versions"] == 5
    (got,) = cli_json("get", ID, tmp_path / "out", "--version", "1")
    assert got.items() >= {"id": ID, "version": "v1", "files": 2, "bytes": 2}.items()
    assert [(line["id"], line["valid"]) for line in cli_json("validate")] == [
        (ID, True),
        (None, True),
    ]
    assert cli_json("recover") == []
    (line,) = cli_json("purge", ID, "--yes")
    assert (line["id"], line["purged"], line["remaining"]) == (ID, True, 0)
    place.assert_sound()


@pytest.mark.parametrize(
    ("arguments", "code", "name"),
    [
        (["frobnicate"], 2, "usage"),
        (["put"], 2, "usage"),
        (["put", "-", ID], 2, "usage"),
        (["ls", ID, "--version", "latest"], 2, "usage"),
        (["purge", ID], 2, "usage"),
        (["ls", "-r", ""], 2, "usage"),
        (["put", "-", ID, "--name", "empty"], 1, "refused"),
        (["ls", "-r", "not-mounted"], 3, "root_not_found"),
        (["ls", "nothing"], 3, "object_not_found"),
        (["rm", "nothing", "a"], 3, "object_not_found"),
        (["validate", "nothing"], 3, "object_not_found"),
        (["recover", "nothing"], 3, "object_not_found"),
        (["ls", ID, "--version", "9"], 3, "version_not_found"),
        (["cat", ID, "nothing"], 3, "path_not_found"),
        (["put", "nothing", ID], 3, "source_not_found"),
        (["init"], 4, "conflict"),
        (["rm", ID, "a", "--expect-head", "v2"], 4, "conflict"),
    ],
)
@pytest.mark.slow
def test_failures(root, tmp_path, arguments, code, name):
    (line,) = cli_json(*arguments, expect=code, cwd=tmp_path)
    assert line["error"] == name and line["message"]


def test_errors_for_people(root):
    done = cli("ls", "nothing", expect=3)
    assert done.stdout == b"" and done.errors.count("\n") == 1
    assert "Traceback" in cli("ls", "nothing", "--verbose", expect=3).errors
    with open("/dev/full", "wb") as full:
        assert subprocess.run([*COMMAND, "cat", ID, "a"], stdout=full, stderr=full).returncode == 5


@pytest.mark.slow
def test_init_on_put_is_explicit_and_leaves_no_root_after_a_slip(tmp_path, folder):
    root, source = tmp_path / "root", folder({"a": b"1"})
    cli("put", source, ID, "-r", root, expect=3)
    cli("put", tmp_path / "typo", ID, "-r", root, "--init", expect=3)
    cli("put", source, ID, "-r", source / "inside", "--init", expect=1)
    assert "A a" in cli("put", source, ID, "-r", root, "--init", "--dry-run").text
    assert not root.exists() and read_folder(source) == {"a": b"1"}
    assert cli("-q", "-r", root, "put", source, ID, "--init").stdout == b""
    assert "unchanged" in cli("-r", root, "put", source, ID, "--init").text


def test_pipes(root):
    cli("put", "-", ID, "--name", "big", stdin=noise(3 * MIB))
    assert cli("cat", ID, "big").stdout == noise(3 * MIB)
    with tarfile.open(fileobj=io.BytesIO(cli("get", ID, "-", "--version", "1").stdout)) as archive:
        assert archive.extractfile("a").read() == b"one"
    reader = subprocess.Popen(
        [*COMMAND, "cat", ID, "big"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )
    reader.stdout.close()
    assert (reader.stderr.read(), reader.wait()) == (b"", 0)


def test_names_cannot_drive_the_terminal(root, folder):
    source = folder({"red\x1b[31m\n\u202e": b"1"})
    (source / "hollow\x07").mkdir()
    assert "hollow\\x07" in cli("put", source, ID, "-m", "\x1b]0;title").errors
    assert cli("ls", ID).text == "red\\x1b[31m\\n\\u202e\n"
    assert "\x1b" not in cli("log", ID).text
    assert cli_json("ls", ID)[0]["path"] == "red\x1b[31m\n\u202e"


def test_names_survive_an_ascii_locale(root, folder, tmp_path):
    env = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    cli("put", folder({"é": b"1"}), ID, env=env)
    cli("get", ID, tmp_path / "out", env=env)
    assert read_folder(tmp_path / "out") == {"é": b"1"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_nothing_behind(root, number):
    before = root.files()
    process = subprocess.Popen(
        [*COMMAND, "put", "-", ID, "--name", "big"],
        stdin=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    process.stdin.write(noise(5 * MIB))
    while not list(root.location.rglob("big")):
        time.sleep(0.01)
    process.send_signal(number)
    assert process.wait() == 130
    assert root.files() == before
    root.assert_sound()
