"""`get --overwrite` deletes nothing, and must not pass a mixture off as a package."""

import bagit
import pytest

from ocflstore import ConflictError, RefusedError, check_package
from support.files import ID, make_folder, read_folder
from support.packages import AIP_ID, AIP_NAME, aip, bag, crate

BAGS = {
    "payload": ({"a": "1", "old/b": "2"}, {"a": "3"}),
    "manifest": (bag({"a": "1"}, algorithms=["md5"]), bag({"a": "2"})),
    "tag manifest": (bag({"a": "1"}, tags={}), bag({"a": "2"})),
    "fetch list": (bag({"a": "1"}) | {"fetch.txt": "http://x.example/ 1 data/a"}, bag({"a": "2"})),
}


def _versions(local, folder, *states, name=ID):
    store = local.create()
    for files in states:
        store.put(folder(files), name)
    return store


@pytest.mark.parametrize("left", BAGS)
def test_a_bag_is_not_written_over_one_that_would_break_it(local, folder, tmp_path, left):
    store, out = _versions(local, folder, *BAGS[left]), tmp_path / "out"
    store.get(ID, out, version=1, kind="bagit")
    before = read_folder(out)
    with pytest.raises(ConflictError, match="break the package"):
        store.get(ID, out, kind="bagit", overwrite=True)
    assert read_folder(out) == before and not list(out.glob(".ocflstore*"))


def test_nor_in_a_bucket(local, moto, folder):
    store = _versions(local, folder, *BAGS["payload"])
    for _ in range(2):
        store.get(ID, moto.location, version=1, kind="bagit", overwrite=True)
    before = moto.all_files()
    with pytest.raises(ConflictError, match="data/old/b"):
        store.get(ID, moto.location, kind="bagit", overwrite=True)
    assert moto.all_files() == before


def test_a_bag_that_stays_valid_is_written(local, folder, tmp_path):
    store, out = _versions(local, folder, {"a": "1"}, {"a": "2", "b": "3"}), tmp_path / "out"
    store.get(ID, out, version=1, kind="bagit")
    make_folder(out, {"notes/mine.txt": "", ".ocflstore-partial/data/half": ""})
    (out / "data/hollow").mkdir()
    assert store.get(ID, out, kind="bagit", overwrite=True, strict=True).findings == ()
    assert bagit.Bag(str(out)).is_valid() and check_package(out).valid


@pytest.mark.parametrize("children", [False, True])
def test_an_aip_takes_in_no_other_representation(local, folder, tmp_path, children):
    states = aip({"old": {"a": "1"}}), aip({"new": {"a": "1"}})
    store, out = _versions(local, folder, *states, name=AIP_ID), tmp_path / AIP_NAME
    options = {"kind": "eark", "children": children, "overwrite": True}
    for _ in range(2):
        assert store.get(AIP_ID, out, version=1, **options).findings == ()
    with pytest.raises(ConflictError, match="representations/old"):
        store.get(AIP_ID, out, **options)


@pytest.mark.parametrize(("kind", "make"), [(None, bag), ("rocrate", crate)])
def test_other_mixtures_draw_a_warning(local, folder, tmp_path, kind, make):
    store, out = _versions(local, folder, make({"a": "1"}), make({"b": "2"})), tmp_path / "out"
    store.get(ID, out, version=1, kind=kind)
    before = read_folder(out)
    with pytest.raises(RefusedError, match="nothing was written"):
        store.get(ID, out, kind=kind, overwrite=True, strict=True)
    assert read_folder(out) == before
    (finding,) = store.get(ID, out, kind=kind, overwrite=True).findings
    assert (finding.code, finding.path.rpartition("/")[2]) == ("left-over", "a")
