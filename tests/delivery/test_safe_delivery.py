"""What `get` must not do: run stored bytes, write into the root, or open a private file up."""

import os
import subprocess
import sys
from unicodedata import normalize

import pytest

from ocflstore import PathNotFoundError, RefusedError, Store
from support.files import ID, cli, contents, make_folder, read_folder

TRAP = "import os\nopen(os.environ['PROOF'], 'w')\n"
NFC, NFD = "Café/Café.txt", normalize("NFD", "Café/Café.txt")


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.slow
def test_stored_bytes_are_never_imported(local, folder, tmp_path, inside):
    traps = {f"{name}.py": TRAP for name in ("ctypes", "sitecustomize", "pickle", "orjson")}
    source = folder({"ctypes.py": TRAP} | {f"many/{n}": str(n) for n in range(9000)})
    local.create(jobs=2).put(source, ID)
    env = {**os.environ, "PROOF": str(tmp_path / "proof")}
    if inside:
        command = ["-m", "ocflstore", "get", ID, "out", "-r", local.location, "--jobs", "2"]
    else:
        program = (
            "import sys, ocflstore; ocflstore.Store.open(sys.argv[1], jobs=2).get(*sys.argv[2:])"
        )
        command = ["-c", program, local.location, ID, "out"]
    here = make_folder(
        tmp_path / "here", {k: v for k, v in traps.items() if inside and "site" not in k}
    )
    subprocess.run([sys.executable, *command], cwd=here, env=env, check=True)
    assert len(read_folder(here / "out")) == 9001 and not (tmp_path / "proof").exists()


@pytest.mark.slow
def test_a_put_ends_although_its_host_has_forked(local, folder):
    program = """
import multiprocessing, sys, threading, ocflstore
pools, forking = [], threading.Lock()

def fork(*_):
    with forking:
        if not pools:
            pools.append(multiprocessing.get_context("fork").Pool(2))

store = ocflstore.Store.create(sys.argv[1], jobs=2)
store.put(sys.argv[2], "a", progress=fork)
store.put(b"1", "a", name="later", merge=True)
print(pools[0].map(abs, [-1]))
"""
    source = folder({f"f{n}": str(n) for n in range(3000)})
    command = [sys.executable, "-c", program, local.location, source]
    assert subprocess.check_output(command, timeout=60) == b"[1]\n"


@pytest.mark.parametrize("way", ["path", "link", "osfs", "s3", "memory"])
def test_get_never_writes_into_the_root(request, tmp_path, folder, way):
    if way == "s3":
        place = request.getfixturevalue("moto")
        root, above = place.location, place.location.removesuffix("/root")
    elif way == "memory":
        place = request.getfixturevalue("memory")
        root, above = place.location.makedir("root"), place.location
    else:
        place = request.getfixturevalue("local")
        root, above = place.location, place.location.parent
        (tmp_path / "link").symlink_to(above)
        above = {"path": above, "link": tmp_path / "link", "osfs": f"osfs://{above}"}[way]
    store = Store.create(root, layout="0002")
    store.put(folder({"root/x/inventory.json": "not this", "other": "1"}), "x")
    before = place.files()
    with pytest.raises(RefusedError, match="storage root"):
        store.get("x", above, overwrite=True)
    with pytest.raises(RefusedError, match="storage root"):
        store.get("x", root if way == "memory" else f"{above}/root/new", overwrite=True)
    assert place.files() == before and (way in ("s3", "memory") or not (root / "new").exists())
    assert store.get("x", above, overwrite=True, paths=["other"]).files == 1


@pytest.mark.parametrize("scheme", ["", "osfs://"])
def test_a_file_that_is_overwritten_keeps_its_mode(local, folder, scheme):
    store = local.create()
    store.put(folder({"a": "new", "sub/b": "new", "c": "new"}), ID)
    out = folder({"a": "old", "sub/b": "old", "all.tar": "old"})
    modes = {"a": 0o600, "sub/b": 0o750, "all.tar": 0o640}
    for name, mode in modes.items():
        (out / name).chmod(mode)
    store.get(ID, f"{scheme}{out}", overwrite=True)
    store.get(ID, f"{scheme}{out}/all.tar", format="tar", overwrite=True)
    assert {name: (out / name).stat().st_mode & 0o777 for name in modes} == modes
    assert b"old" not in read_folder(out).values()
    assert (out / "c").stat().st_mode == (folder({"c": ""}) / "c").stat().st_mode


def test_a_name_in_another_unicode_form(local, folder, tmp_path):
    store = local.create()
    store.put(folder({NFD: "1"}), ID)
    stored = store.object(ID)
    assert stored.read(NFC) == b"1" and len(stored.log("Café")) == 1
    done = cli("cat", ID, NFC, "-r", local.location)
    assert done.text == "1" and "Unicode form" in done.errors
    for number, pattern in enumerate([NFC, "Café", "*é.txt"]):
        result = store.get(ID, tmp_path / str(number), paths=[pattern])
        assert (result.files, result.findings[0].code) == (1, "unicode-form")
    with store.edit(ID) as edit:
        edit.rename(NFC, "plain")
    assert contents(store) == {"plain": b"1"} and edit.result.findings[0].path == NFD
    twins = {"e\u0323\u0302": "1", "e\u0302\u0323": "2"}
    store.put(folder(twins), "twins")
    with pytest.raises(PathNotFoundError):
        store.object("twins").read("\u1ec7")
