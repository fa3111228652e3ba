"""Tar headers in every format, with GNU tar as the oracle, and what they may cost."""

import gzip
import os
import resource
import subprocess
import tarfile

import pytest

from ocflstore import LimitError, check_package
from support.files import ID, MIB, cli_json, contents, make_folder, noise, read_folder
from support.packages import codes, seven_zip_of, tar_of, zip_of
from support.tars import END, FILE, HOSTILE, entry, header, patched, record

FORMATS = [
    "--format=gnu --sparse",
    "--format=oldgnu --sparse --gzip",
    "--format=posix --sparse-version=0.0",
    "--format=posix --sparse-version=0.1 --gzip",
    "--format=posix --sparse-version=1.0",
    "--format=posix --sparse-version=1.0 --gzip --pax-option=comment=all",
]


@pytest.mark.parametrize("options", FORMATS)
def test_long_names_links_and_holes(local, tmp_path, options):
    long = "é" * 60 + "/" + "x" * 120
    source = make_folder(tmp_path / "in", {long: "1", "empty": "", "block": bytes(512)})
    os.link(source / long, source / f"{long}2")
    (source / "link").symlink_to(long)
    for name, places in {f"{long}.img": range(1, 90), "ends": [0, 99], "hole": []}.items():
        with (source / name).open("wb") as file:
            file.truncate(99 * 16384 + 7)
            for place in places:
                file.seek(place * 16384)
                file.write(noise(100, place))
    subprocess.run(["tar", "-cf", "a.tar", *options.split(), "in"], cwd=tmp_path, check=True)
    assert (tmp_path / "a.tar").stat().st_size < MIB
    store = local.create()
    assert store.put(tmp_path / "a.tar", ID, unpack=True, preserve=True).findings == ()
    store.get(ID, tmp_path / "out")
    assert read_folder(tmp_path / "out") == read_folder(source)
    assert os.readlink(tmp_path / "out/link") == long


def _unpacked(local, tmp_path, data):
    store = local.create()
    (tmp_path / "a.tar").write_bytes(data + END)
    result = store.put(tmp_path / "a.tar", ID, unpack=True)
    return contents(store), [finding[:2] for finding in result.findings]


def test_what_extended_headers_override(local, tmp_path):
    large = entry(record(b"size", b"3") + record(b"xattr", b"x" * 15 * MIB)) + header("a")
    old = entry(b"b\0", tarfile.GNUTYPE_LONGNAME) + header("cut/", 0, tarfile.AREGTYPE)
    both = entry(record(b"path", b"c")) + entry(b"no", tarfile.GNUTYPE_LONGNAME) + FILE
    found = _unpacked(local, tmp_path, large + b"123".ljust(512, b"\0") + old + both)
    assert found == ({"a": b"123", "b": b"", "c": b""}, [])


@pytest.mark.parametrize("data", [b"text", b"0 a=b\n", b"2 " * 10**5 + b"=", b"1" * MIB], ids=len)
def test_a_garbled_extended_header_is_a_warning(local, tmp_path, data):
    found = _unpacked(local, tmp_path, entry(data) + FILE)
    assert found == ({"a": b""}, [("archive-damaged", "warning")])


@pytest.mark.parametrize(
    "data",
    [
        entry(record(b"path", b"a")),
        entry(record(b"size", b"-512")) + FILE,
        FILE + patched(FILE, 124, b"\xff" * 10 + b"\xfe\0"),
        FILE + patched(header("x", 0, tarfile.XHDTYPE), 124, b"\xff" * 12) + FILE,
        FILE + header("b", 9999),
    ],
    ids=range(5),
)
def test_broken_headers_are_damage(tmp_path, data):
    (tmp_path / "a.tar").write_bytes(data + END)
    assert codes(tmp_path / "a.tar", "error") == {"archive-damaged"}


def _capped():
    resource.setrlimit(resource.RLIMIT_DATA, (200 * MIB, 200 * MIB))
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


@pytest.mark.parametrize("case", HOSTILE)
def test_headers_cannot_fill_the_memory(tmp_path, case):
    (tmp_path / "a.tgz").write_bytes(HOSTILE[case]() + gzip.compress(END))
    smaller = {"OCFLSTORE_MAX_LISTING_BYTES": str(MIB)} if "map" in case or "many g" in case else {}
    (line,) = cli_json("check", tmp_path / "a.tgz", expect=1, preexec_fn=_capped, env=smaller)
    if "error" in line:
        assert "OCFLSTORE_MAX_LISTING_BYTES" in line["message"]
    else:
        assert "a header claims to have" in line["findings"][0]["message"]


@pytest.mark.parametrize("pack", [tar_of, zip_of, seven_zip_of])
def test_the_folders_of_a_deep_name_are_limited(tmp_path, monkeypatch, pack):
    archive = pack(tmp_path / "a", {"x/" * 7000 + "x": "1"})
    with pytest.raises(LimitError, match="OCFLSTORE_MAX_LISTING_BYTES"):
        check_package(archive)
    monkeypatch.setenv("OCFLSTORE_MAX_LISTING_BYTES", str(64 * MIB))
    assert check_package(archive).valid


def test_an_ordinary_listing_uses_up_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("OCFLSTORE_MAX_LISTING_BYTES", "0")
    files = {f"{'x' * 200}/{number}/{'y' * 200}": "" for number in range(500)}
    assert check_package(tar_of(tmp_path / "a.tgz", files, mode="w:gz")).valid
