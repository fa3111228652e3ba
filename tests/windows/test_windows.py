"""What is special about Windows. `./run windows` runs these under Wine."""

import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from ocflstore import (
    LayoutError,
    RefusedError,
    StorageError,
    Store,
    ingest,
    migrate,
    wsgi_application,
)
from ocflstore.backends.local.system import system
from support.files import ID, cli, cli_json, contents, make_folder, noise, read_folder
from support.oracle import assert_sound

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="this runs with ./run windows")

# Starting Python is slow here. So each step has a thread that stops there, and all die together.
DIES = """
import itertools, os, shutil, sys, threading
from ocflstore import Store
from ocflstore.backends.local.system import system

template, source = sys.argv[1:]
stopped, left = threading.Semaphore(0), 0
for name in "open_new make_folder remove_folder unlink rename flush try_lock unlock".split():
    def call(*arguments, real=getattr(system, name)):
        global left
        if (left := left - 1) == 0:
            stopped.release()
            threading.Event().wait()
        return real(*arguments)
    setattr(system, name, call)

def write(root):
    code = 1
    try:
        code = 10 * Store.open(root, jobs=1).put(source, "a").changed
    finally:
        os._exit(code)

for step in itertools.count(1):
    left, root = step, shutil.copytree(template, f"{template}-{step:03}", copy_function=shutil.copy)
    threading.Thread(target=write, args=[root]).start()
    stopped.acquire()
"""


@pytest.mark.parametrize("is_new", [True, False])
def test_death_at_every_step(tmp_path, folder, is_new):
    store, old, new = Store.create(template := tmp_path / "t"), {"f": b"1"}, {"f": b"2"}
    if not is_new:
        store.put(folder(old), "a")
    source, seen = folder(new), []
    assert subprocess.run([sys.executable, "-c", DIES, template, source]).returncode == 10
    for step, root in enumerate(sorted(tmp_path.glob("t-*"))):
        store = Store.open(root)
        seen.append(contents(store, "a") if "a" in store else None)
        assert seen[-1] in (None if is_new else old, new)
        # The dead writer's locks are free at once, for `recover` and for the next write.
        store.recover() if step % 2 else store.put(source, "a")
        assert_sound(root)
    assert len(seen) > 20 and seen[0] != new == seen[-2]


def test_a_brief_hold_is_waited_for_and_a_lasting_one_loses_nothing(local, monkeypatch):
    store = local.create()
    store.put(b"1", ID, name="a")
    inventory = local.location / store.path(ID) / "inventory.json"
    with inventory.open("rb") as scanner:
        threading.Timer(0.7, scanner.close).start()
        assert store.put(b"2", ID, name="a").version == "v2"
    before = local.all_files()
    monkeypatch.setenv("OCFLSTORE_MAX_HOLD_SECONDS", "0")
    with inventory.open("rb"), pytest.raises(StorageError, match="another program has it open"):
        store.put(b"3", ID, name="a")
    assert local.all_files() == before and store.put(b"3", ID, name="a").version == "v3"
    local.assert_sound()


@pytest.fixture
def open_folders_stay(monkeypatch):
    """Windows refuses to rename a folder that holds an open file. Wine does not."""
    held, move = [], system._move

    def refusing(source, target, flags):
        if any(path.startswith(source + b"\\") for path in held):
            raise OSError(13, "Access is denied", None, 5)
        move(source, target, flags)
        held[:] = [target if path == source else path for path in held]

    monkeypatch.setattr(system, "_move", refusing)
    monkeypatch.setenv("OCFLSTORE_MAX_HOLD_SECONDS", "0")
    return lambda location: held.append(system.native(os.fsencode(location)))


def test_our_readers_block_no_commit(local, open_folders_stay):
    store = local.create()
    for finish in (store.commit, store.discard):
        store.put(data := finish.__name__.encode(), ID, name="a", draft=True)
        with store.object(ID).open("a") as reader:
            open_folders_stay(store.object(ID).stat("a").location)
            finish(ID)
            assert store.put(data + b"!", ID, name="a").changed and reader.read() == data
    store.recover()
    local.assert_sound()


def test_a_purge_of_an_open_file_says_so_and_can_be_finished(local, open_folders_stay, monkeypatch):
    store = local.create()
    store.put(b"1", ID, name="a")
    open_folders_stay(store.object(ID).stat("a").location)
    with pytest.raises(StorageError, match="another program"):
        store.purge(ID)
    assert contents(store) == {"a": b"1"}
    monkeypatch.undo()
    store.recover()
    assert ID not in store
    local.assert_sound()


def test_busy_readers_do_not_starve_a_writer(local):
    store, done = local.create(), []
    store.put(b"0", ID, name="a")

    def read():
        while not done:
            assert local.open().object(ID).read("a").isdigit()

    with ThreadPoolExecutor(3) as pool:
        readers = [pool.submit(read) for _ in range(3)]
        try:
            assert all(store.put(b"%d" % n, ID, name="a").changed for n in range(1, 12))
        finally:
            done.append(True)
        [reader.result() for reader in readers]


def test_names_that_windows_cannot_hold(local, tmp_path):
    store, names = local.create(), ["nul", "a?", "a", "a:b", "b.", "b", "B", "..\\up", "fine"]
    with store.edit(ID) as edit:
        for name in names:
            edit.add(name, name.encode())
    assert contents(store) == {name: name.encode() for name in names}
    with pytest.raises(RefusedError, match="--safe-names") as refusal:
        store.get(ID, tmp_path / "out")
    assert {f.path for f in refusal.value.findings} == {"nul", "a?", "a:b", "b.", "b", "..\\up"}
    assert not (tmp_path / "out").exists()
    store.get(ID, tmp_path / "out", safe_names=True)
    assert sorted(read_folder(tmp_path / "out").values()) == sorted(n.encode() for n in names)
    local.assert_sound()


def test_ids_that_differ_in_case_are_never_mixed(local, folder, tmp_path):
    store = local.create()
    store.put(b"1", "ABcd", name="a")
    for other in ("abcd", "abef"):
        with pytest.raises(LayoutError, match="cannot tell"):
            store.put(b"2", other, name="a")
        assert other not in store
    with pytest.raises(LayoutError):
        store.purge("abcd")
    summary = ingest(store, folder({f"{n}/a": n for n in ("abgh", "CD1", "cd2", "xy")}))
    assert summary.counts == {"stored": 2, "failed": 2}
    assert all(verdict.valid for verdict in store.validate()) and migrate(store, "0004").ok
    store.put(b"2", "abcd", name="a")
    assert not migrate(store, "pairtree").ok and not store.info().migrating
    for name in ("nul", "a:b"):
        with pytest.raises(LayoutError, match="cannot hold that name"):
            Store.create(tmp_path / "flat", layout="0002", exist_ok=True).put(b"1", name, name="a")


def test_no_path_is_too_long_or_goes_into_a_stream(tmp_path):
    """Wine takes long paths and refuses colons by itself, so this looks at what it is given."""
    given, is_on = [], [True]
    events = ("open", "os.mkdir", "os.rmdir", "os.remove", "os.scandir", "os.link", "os.utime")
    sys.addaudithook(lambda event, a: is_on and event in events and given.append(a[0]))
    sys.addaudithook(
        lambda event, a: is_on and event == "ctypes.call_function" and given.extend(a[1])
    )
    store, long_id = Store.create(tmp_path / "root", layout="0002"), "x" * 240
    path = ("deep" * 25 + "/") * 3 + "a"
    store.put(b"1", long_id, name=path)
    store.get(long_id, tmp_path / "out")
    store.put(tmp_path / "out", long_id, preserve=True)
    store.get(long_id, tmp_path / "again")
    store.rename(long_id, "y" * 240)
    store.purge("y" * 240)
    is_on.clear()
    long = [os.fsdecode(p) for p in given if isinstance(p, str | bytes) and len(p) > 240]
    assert len(long) > 50 and all(re.fullmatch(r"\\\\\?\\[A-Z]:[^:/]*", p) for p in long)
    with pytest.raises(OSError, match="cannot hold"):
        system.native(b"C:/folder/a:b")


def test_drives_shares_and_backslashes(tmp_path, folder):
    for typed, native in {
        "c:\\a\\b": "\\\\?\\C:\\a\\b",
        "\\\\server\\share\\a": "\\\\?\\UNC\\server\\share\\a",
        "\\\\?\\UNC\\server\\share\\a": "\\\\?\\UNC\\server\\share\\a",
        "D:\\": "\\\\?\\D:\\",
    }.items():
        assert system.native(system.absolute(typed).encode()).decode() == native
    root, source = ("-r", f"{tmp_path}\\root\\"), folder({"d/a": "1"})
    cli(*root, "put", f"{source}\\", ID, "--init", "--prefix", "x\\y")
    assert cli(*root, "cat", ID, "x\\y\\d\\a").text == "1"
    for inside in ("ROOT\\out", f"\\\\?\\{tmp_path}\\root\\out"):
        assert "inside the" in cli(*root, "get", ID, inside, cwd=tmp_path, expect=1).errors


def test_bytes_and_letters_pass_through_pipes(local):
    local.create()
    root, data = ("-r", local.location), b"\r\n\n\x1a\0" + noise(70_000)
    cli(*root, "put", "-", "表é", "--name", "ü", stdin=data)
    assert cli(*root, "cat", "表é", "ü").stdout == data
    assert cli(*root, "ls").text.split() == ["表é"]
    assert "\\u8868" in cli(*root, "ls", env={"PYTHONIOENCODING": "cp437"}).text


def test_state_lies_in_the_usual_folders(local, tmp_path, monkeypatch):
    for name in ("XDG_STATE_HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("APPDATA", str(tmp_path / "roaming"))
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path / "own"))
    make_folder(
        tmp_path / "roaming/ocflstore", {"config.toml": f"[roots.a]\nurl='{local.location}'"}
    )
    local.create(journal=False).put(b"1", ID, name="a")
    cli("-r", "@a", "audit", "--report", tmp_path / "report.html")
    assert cli_json("-r", "@a", "status")[0]["checks"]["never"] == 0
    assert {"audit.db", "catalogues"} <= set(os.listdir(tmp_path / "own/ocflstore"))
    web = wsgi_application(local.open()).test_client()
    assert "Good: " in web.get("/").text and web.get(f"/file?id={ID}&path=a").data == b"1"


def test_dates_come_back_and_a_link_is_reported(local, tmp_path, folder):
    store, source = local.create(), folder({"d/a": "1"})
    os.utime(source / "d/a", (7e8, 7e8))
    os.chmod(source / "d/a", 0o444)
    store.put(source, ID, preserve=True)
    facts = store.object(ID).read(".ocflstore-files.jsonl")
    link = b'{"path": "link", "type": "link", "target": "d/a"}\n'
    with store.edit(ID) as edit:
        edit.add(".ocflstore-files.jsonl", facts + link)
    for overwrite in (False, True):
        findings = store.get(ID, tmp_path / "out", overwrite=overwrite).findings
        assert (tmp_path / "out/link").is_symlink() or [f.path for f in findings] == ["link"]
    assert (tmp_path / "out/d/a").stat().st_mtime == 7e8


INTERRUPTS = """
import signal, sys, threading, time
from ocflstore.cli import main
from ocflstore.transfer.trees.folder import FolderTree

def chunks(self, path):
    threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
    while True:
        time.sleep(0.02)
        yield b"more"
FolderTree.chunks = chunks
main()
"""


def test_ctrl_c_ends_a_put_and_leaves_nothing(local, folder):
    local.create()
    before, source = local.all_files(), folder({"a": noise(2 << 20), "b": noise(3 << 20)})
    arguments = ["-r", local.location, "put", source, ID, "--kind", "plain", "--jobs", "2"]
    done = subprocess.run([sys.executable, "-c", INTERRUPTS, *arguments], timeout=60)
    assert done.returncode == 130 and local.all_files() == before
    local.assert_sound()
