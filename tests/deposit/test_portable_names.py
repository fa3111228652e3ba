"""Content paths that Windows and macOS can hold, whichever platform writes them."""

import re
import zipfile
from unicodedata import normalize

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocflstore import LayoutError, RefusedError, Store
from ocflstore.backends.local.backend import LocalBackend
from ocflstore.model.paths import folders_of
from support.files import ID, contents
from support.places import MemoryPlace

NAMES = [
    "nul",
    "NUL.txt",
    "com1",
    "a?",
    "a%3F",
    "a:b",
    "a.",
    "a ",
    "a",
    "A",
    "A (2)",
    "é",
    "e\u0301",
]
PATHS = st.lists(st.sampled_from([*NAMES, "b\\c", "x\ty"]), min_size=1, max_size=3).map("/".join)
REFUSED = re.compile(r'[\x00-\x1f<>:"\\|?*]|[. ](/|$)|(^|/)(nul|com1)($|[./])', re.IGNORECASE)


def assert_portable(paths):
    everything = folders_of(paths).union(paths)
    assert len({normalize("NFC", path).lower() for path in everything}) == len(everything)
    assert not any(map(REFUSED.search, paths))


@given(st.sets(PATHS, min_size=1, max_size=8))
@settings(max_examples=60)
@pytest.mark.slow
def test_any_names_are_stored_and_delivered_under_safe_ones(tmp_path, paths):
    files = {path: path.encode() for path in paths - folders_of(paths)}
    store = (place := MemoryPlace(tmp_path)).create()
    with store.edit(ID) as edit:
        for path, data in files.items():
            edit.add(path, data)
    assert contents(store) == files
    assert_portable(place.all_files())
    result = store.get(ID, tmp_path / "out.zip", format="zip", safe_names=True, overwrite=True)
    with zipfile.ZipFile(tmp_path / "out.zip") as packed:
        delivered = {name: packed.read(name).decode() for name in packed.namelist()}
    assert_portable(delivered)
    assert sorted(delivered.values()) == sorted(files)
    assert {f.path for f in result.findings} == {
        old for new, old in delivered.items() if new != old
    }


class Caseless(LocalBackend):
    """Like a disk of macOS: it keeps a name's spelling, and finds it in any other."""

    def _full(self, path):
        found = ""
        for name in filter(None, path.split("/")):
            present = [entry.path for entry in LocalBackend(self.location).entries(found[1:])]
            found += "/" + next((other for other in present if other.lower() == name.lower()), name)
        return super()._full(found[1:])

    def ignores_case(self):
        return True


def test_a_disk_that_ignores_case(tmp_path):
    store = Store.create(Caseless(tmp_path / "root"))
    with store.edit("ABcd") as edit:
        edit.add("Dir/a", b"1")
        edit.add("dir/b", b"2")
    for other in ("abcd", "abef"):
        with pytest.raises(LayoutError, match="cannot tell"):
            store.put(b"2", other, name="a")
    assert all(verdict.valid for verdict in Store.open(tmp_path / "root").validate())
    with pytest.raises(RefusedError, match="dir/b"):
        store.get("ABcd", Caseless(tmp_path / "out"))
