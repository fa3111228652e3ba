"""Formats: each content is identified once, by its logical name, and nothing stops the run."""

import glob
import os
import struct
import zlib

import pytest

from ocflstore import CorruptObjectError, S3Options, UsageError
from ocflstore.catalogue.formats import siegfried, survey
from support.advice import invoke
from support.files import ID, noise
from support.night_site import Site, step
from support.wire import Wire

pytestmark = [pytest.mark.posix, pytest.mark.slow]


def png(padding=b""):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + zlib.crc32(kind + data).to_bytes(4)

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 1, 1, 8, 0, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", padding) + chunk(b"IEND", b"")


FILES = {
    "a.PNG": png(),
    "b.txt": png(),
    "c.csv": b"a,b\n1,2\n",
    "d.bin9": noise(999),
    ".e": png(b"1"),
}


def counts(found):
    return {each.puid or each.name: each.files for each in found.formats}


def paths(found):
    return [file.path for file in found]


def caches():
    return glob.glob(f"{os.environ['XDG_CACHE_HOME']}/ocflstore/catalogues/*-formats.db")


@pytest.mark.parametrize("where", ["local", "moto"])
@pytest.mark.every_case
def test_the_holdings_by_format(request, where, folder):
    store = request.getfixturevalue(where).create()
    store.put(folder({**FILES, "c.txt": FILES["c.csv"]}), ID)
    with store.edit(ID) as edit:  # The content paths keep the old names.
        edit.remove("c.txt")
        edit.rename("c.csv", "c.txt")
    store.put(png(), "other", name="x.png", draft=True)
    assert counts(store.formats(cached=True)) == {"not identified yet": 6}
    found = store.formats()
    assert counts(found) == {"fmt/11": 4, "x-fmt/111": 1, "unknown": 1}
    first = found.formats[0]
    assert (first.mime, first.objects, first.bytes) == ("image/png", 2, 4 * len(png()) + 1)
    assert (found.identified, found.pending, found.misnamed, found.findings) == (4, 0, 1, ())
    assert store.formats().identified == 0 and counts(store.formats("other")) == {"fmt/11": 1}
    assert paths(store.find(format="Image/PNG", id=ID)) == [".e", "a.PNG", "b.txt"]
    assert paths(store.find(format="unknown")) == ["d.bin9"]
    assert [(x.path, x.puid) for x in store.find(misnamed=True)] == [("b.txt", "fmt/11")]
    assert paths(store.find(format="x-fmt/18", all_versions=True)) == ["c.csv"]
    assert [file.puid for file in store.find(".e")] == ["fmt/11"]
    with pytest.raises(UsageError, match="image/tiff"):
        store.find(format="pdf")


def test_the_command_line_and_the_cache(local, folder, monkeypatch):
    (store := local.create()).put(folder(FILES), ID)
    root = ("-r", local.location)
    ran = invoke("formats", "--max-bytes", "1", *root)
    assert ran.code == 0 and "not-identified" in ran.text and "not identified yet" in ran.text
    assert invoke("formats", "--max-time", "0s", "--json", *root).code == 0
    assert store.formats().identified == 2
    first, *_ = invoke("formats", "--json", *root).records
    assert list(first) == ["puid", "name", "version", "mime", "files", "bytes", "objects"]
    assert invoke("find", "--misnamed", "--json", *root).records[0]["puid"] == "fmt/11"
    assert '"fmt/11","Portable' in invoke("formats", "--csv", *root).text
    with open(*caches(), "r+b") as file:
        file.write(b"damaged")
    assert store.formats().identified == 4
    monkeypatch.setattr(survey, "require_siegfried", lambda: "pygfried 99")
    assert store.formats().identified == 4


def test_a_takedown_cleans_the_cache(local, folder):
    (store := local.create()).put(folder(FILES), ID)
    store.formats()
    digest = bytes.fromhex(store.object(ID).files()["d.bin9"])
    for is_there in (True, False):
        with open(*caches(), "rb") as file:
            data = file.read()
        assert (digest in data, b"bin9" in data) == (is_there, is_there)
        if is_there:
            store.erase(ID, ["d.bin9"], reason="private")
    assert store.formats().identified == 0


def test_damage_gives_no_opinion(local):
    (store := local.create()).put(png(), ID, name="a.png")
    local.write(f"{store.path(ID)}/v1/content/a.png", bytes(len(png())))
    assert invoke("formats", "-r", local.location).code == 1
    with pytest.raises(CorruptObjectError):
        list(store.find(format="fmt/11"))
    assert store.put(png(), ID, name="a.png").healed
    assert counts(store.formats()) == {"fmt/11": 1}


def test_a_bucket_is_not_thawed_and_takes_little_room(moto, monkeypatch):
    monkeypatch.setenv("OCFLSTORE_MAX_FORMAT_SPACE", "80000")
    moto.create(s3=S3Options(storage_class="GLACIER")).put(b"text", "cold", name="a.txt")
    moto.open().put(png(noise(100_000)), ID, name="a.png")
    store = moto.open(s3=(wire := Wire(moto)).options)
    found = store.formats()
    assert counts(found) == {"fmt/11": 1, "not identified yet": 1}
    assert "thaw" in found.findings[0].message and not wire.count("RestoreObject")
    assert "beginning and its end" in next(store.find(format="fmt/11")).note


STAND_IN = """
import os, time
def identify_many(paths):
    for word in (open(path).read() for path in paths):
        if word == "crash": os.abort()
        if word == "hang": time.sleep(100)
    keys = dict(id="x/1", format="X", version="", mime="", warning="")
    return {"files": [{"filename": path, "errors": "", "matches": [keys]} for path in paths]}
"""


def test_a_file_that_makes_the_identifier_hang_or_crash(local, folder, monkeypatch):
    monkeypatch.syspath_prepend(folder({"pygfried.py": STAND_IN}))
    monkeypatch.setenv("OCFLSTORE_MAX_FORMAT_SECONDS", "1")
    words = ("a", "crash", "hang", "z")
    (store := local.create(jobs=1)).put(folder(dict(zip(words, words, strict=True))), ID)
    assert counts(store.formats()) == {"x/1": 2, "unknown": 2}
    assert all("crashed, or took" in file.note for file in store.find(format="unknown"))


def test_an_identifier_that_is_missing_or_broken(local, folder, monkeypatch):
    (store := local.create()).put(b"1", ID, name="a")
    monkeypatch.syspath_prepend(folder({"pygfried.py": "import os; os._exit(3)"}))
    with pytest.raises(UsageError, match="does not work"):
        store.formats()
    assert store.formats(cached=True).pending == 1
    monkeypatch.setattr(siegfried, "installed_version", lambda: None)
    with pytest.raises(UsageError, match=r"ocflstore\[formats\]"):
        store.formats()


def test_a_night_identifies_what_has_come(tmp_path):
    site = Site(tmp_path, formats=True)
    site.deliver("one")
    assert step(site.good_night(), "formats").message == "1 identified, 0 files to come"
    assert counts(site.main.formats(cached=True)) == {"x-fmt/111": 1}
