"""Objects and roots that other software wrote."""

import hashlib
import json
import shutil

import pytest

from ocflstore import RefusedError, Store
from support.files import (
    ID,
    cli,
    contents,
    corpus,
    corpus_cases,
    make_folder,
    read_folder,
    writable_copy,
)
from support.oracle import judge, object_folders

HEAD = "extensions/0005-mutable-head/head/inventory.json"


def expected_versions(folder):
    """Read with nothing but the JSON module."""
    path = folder / HEAD if (folder / HEAD).exists() else folder / "inventory.json"
    document = json.loads(path.read_bytes())
    return document, {
        version: {
            name: (folder / document["manifest"][digest][0]).read_bytes()
            for digest, names in block["state"].items()
            for name in names
        }
        for version, block in document["versions"].items()
    }


def read_and_extend(store, folder):
    before, versions = expected_versions(folder)
    object_id, files = before["id"], read_folder(folder)
    assert {version: contents(store, object_id, version) for version in versions} == versions
    assert store.object(object_id).mutable_head == (folder / HEAD).exists()
    if (folder / HEAD).exists():
        with pytest.raises(RefusedError, match="mutable HEAD"):
            store.put(b"x", object_id, name="x", merge=True)
        assert read_folder(folder) == files
        return
    with store.edit(object_id) as edit:
        edit.add("brand/new", b"never seen before")
        for number, data in enumerate(versions[before["head"]].values()):
            edit.add(f"copy-{number}", data)
    after, _ = expected_versions(folder)
    assert judge(folder) == []
    assert len(after["head"]) == len(before["head"])
    for key in ("type", "digestAlgorithm", "contentDirectory", "fixity"):
        assert after.get(key) == before.get(key)
    (new,) = after["manifest"].keys() - before["manifest"].keys()
    assert new.isupper() == (bool(before["manifest"]) and all(map(str.isupper, before["manifest"])))
    kept = {name: data for name, data in files.items() if not name.startswith("inventory.json")}
    assert kept.items() <= read_folder(folder).items()


@pytest.mark.parametrize("name", corpus_cases("ocfl-fixtures/*/[gw]*-objects/*/"))
@pytest.mark.slow
def test_fixture_objects(tmp_path, name):
    root = make_folder(tmp_path / "root", {"0=ocfl_1.1": "ocfl_1.1\n"})
    folder = writable_copy(corpus(name), root / "object")
    read_and_extend(Store.open(root), folder)


@pytest.mark.parametrize("name", corpus_cases("ocfl-roots/*/"))
def test_roots(tmp_path, name):
    root = writable_copy(corpus(name), tmp_path / "root")
    store = Store.open(root)
    folders = [path for path in object_folders(root) if root / "extensions" not in path.parents]
    assert sorted(store) == sorted(expected_versions(folder)[0]["id"] for folder in folders)
    assert all(result.valid for result in store.validate() if result.id)
    assert store.recover() == []
    for folder in folders:
        read_and_extend(store, folder)
    if (root / "ocfl_layout.json").exists():
        store.put(b"x", "urn:new", name="a")
        assert next(store.validate(["urn:new"])).valid


def test_a_mutable_head_is_shown_as_such():
    root = corpus("ocfl-roots/java-mutable1")
    (object_id,) = Store.open(root)
    assert "mutable HEAD" in cli("-r", root, "log", object_id).text.splitlines()[-1]


@pytest.mark.parametrize(("width", "last", "following"), [(5, 39, "v00040"), (2, 9, None)])
def test_zero_padding(local, width, last, following):
    store = local.create()
    store.put(b"x", ID, name="a")
    folder = local.location / store.path(ID)
    document = json.loads((folder / "inventory.json").read_bytes())
    names = [f"v{number:0{width}}" for number in range(1, last + 1)]
    document["versions"] = dict.fromkeys(names, document["versions"]["v1"])
    document["manifest"] = {digest: [f"{names[0]}/content/a"] for digest in document["manifest"]}
    data = json.dumps({**document, "head": names[-1]}).encode()
    shutil.rmtree(folder / "v1")
    sidecar = f"{hashlib.sha512(data).hexdigest()} inventory.json"
    make_folder(folder, {"inventory.json": data, "inventory.json.sha512": sidecar})
    make_folder(folder, {f"{names[0]}/content/a": "x"})
    if following:
        assert store.put(b"y", ID, name="a").version == following
    else:
        with pytest.raises(RefusedError, match="zero padding"):
            store.put(b"y", ID, name="a")
