"""7z and Zstandard, damaged archives, and those that cannot be read."""

import gzip
import io
import os
import subprocess
import sys
import tarfile
import tracemalloc

import py7zr
import pytest
from py7zr.compressor import SevenZipDecompressor

from ocflstore import InvalidPackageError, LimitError, RefusedError, check_package, ingest
from support.files import ID, MIB, cli, contents, corpus, make_folder, noise, read_folder
from support.packages import (
    AIP_NAME,
    aip,
    as_bytes,
    bag,
    codes,
    crate,
    plain_mets,
    seven_zip_of,
    tar_of,
    without,
    zip_of,
    zstd,
    zstd_of,
)
from support.tools import require

INFO = "External-Identifier: urn:x:bag\n"
GOOD = bag({"a.txt": "alpha", "sub/é.txt": "beta", "empty": ""}, INFO)
BROKEN = GOOD | {"data/a.txt": b"ALPHA"}
PACKERS = {"bag.7z": seven_zip_of, "bag.tar.zst": zstd_of}


@pytest.mark.parametrize("name", PACKERS)
def test_a_bag_is_checked_stored_unpacked_and_delivered(store, tmp_path, name):
    with pytest.raises(InvalidPackageError) as refusal:
        store.put(PACKERS[name](tmp_path / name, BROKEN, "bag"), ID)
    assert [(f.code, f.path) for f in refusal.value.findings] == [("BAG-16", "data/a.txt")]
    archive = PACKERS[name](tmp_path / name, GOOD, "bag")
    assert store.put(archive, strict=True).id == "urn:x:bag"
    assert store.check("urn:x:bag").kinds == ("bagit",)
    store.get("urn:x:bag", tmp_path / "out", kind="bagit")
    store.put(io.BytesIO(archive.read_bytes()), ID, unpack=True)
    assert read_folder(tmp_path / "out") == contents(store) == as_bytes(GOOD)


FILTERS = {
    "lzma": [{"id": py7zr.FILTER_LZMA}],
    "bcj+lzma": [{"id": py7zr.FILTER_X86}, {"id": py7zr.FILTER_LZMA}],
    "delta+lzma2": [{"id": py7zr.FILTER_DELTA}, {"id": py7zr.FILTER_LZMA2, "preset": 1}],
    "bzip2": [{"id": py7zr.FILTER_BZIP2}],
    "deflate": [{"id": py7zr.FILTER_DEFLATE}],
    "ppmd": [{"id": py7zr.FILTER_PPMD, "order": 4, "mem": 20}],
    "zstd": [{"id": py7zr.FILTER_ZSTD, "level": 1}],
    "copy": [{"id": py7zr.FILTER_COPY}],
}


@pytest.mark.slow
@pytest.mark.parametrize("method", FILTERS)
def test_each_compression_of_7z(local, tmp_path, method):
    files = {"a": noise(70_000), "b": b"text " * 500_000, "c": b"1", "d": noise(9, 1)}
    store = local.create()
    store.put(seven_zip_of(tmp_path / "a.7z", files, filters=FILTERS[method]), ID, unpack=True)
    assert contents(store) == files


@pytest.mark.slow
@pytest.mark.parametrize("switch", ["-m0=bzip2", "-m0=lzma2", "-m0=ppmd", "-ms=off", "-mf=bcj"])
def test_what_7_zip_writes(local, tmp_path, switch):
    source = make_folder(tmp_path / "bag", bag({"é": noise(2 * MIB), "b": "2" * 9999, "c": ""}))
    (source / "data/hollow").mkdir()
    subprocess.run([require("7z"), "a", "-bso0", switch, "bag.7z", "bag"], cwd=tmp_path, check=True)
    store = local.create()
    store.put(tmp_path / "bag.7z", ID, unpack=True, preserve=True, strict=True)
    store.get(ID, tmp_path / "out")
    assert read_folder(tmp_path / "out") == read_folder(source)
    assert (tmp_path / "out/data/hollow").is_dir()


@pytest.mark.parametrize("ending", [b"", b"\xe8", b"\xe8\0\0\0\0", b"\xe8\0\0\0\0\0"])
def test_the_filter_for_programs_up_to_the_last_byte(tmp_path, ending):
    make_folder(tmp_path, {"a": b"\xe8\1\2\0\0\x90" * 200_000 + ending})
    for method, last, expected in (
        ("lzma", "bcj", set()),
        ("bzip2", "delta:2", {"archive-unchecked"}),
    ):
        command = [require("7z"), "a", "-bso0", "-mx1", f"-m0={method}", f"-mf={last}", method, "a"]
        subprocess.run(command, cwd=tmp_path, check=True)
        assert codes(tmp_path / f"{method}.7z") == expected


def test_a_7z_keeps_dates_modes_and_links(local, tmp_path):
    source = make_folder(tmp_path / "in", {"d/run": b"1"})
    (source / "d/run").chmod(0o750)
    os.utime(source / "d/run", (10**9, 10**9))
    (source / "link").symlink_to("d/run")
    with py7zr.SevenZipFile(tmp_path / "a.7z", "w") as archive:
        archive.writeall(source, "top")
    store = local.create()
    with pytest.raises(InvalidPackageError, match="safely"):
        store.put(tmp_path / "a.7z", ID, unpack=True)
    store.put(tmp_path / "a.7z", ID, unpack=True, preserve=True)
    store.get(ID, tmp_path / "out")
    found = (tmp_path / "out/d/run").stat()
    assert (found.st_mode & 0o777, found.st_mtime) == (0o750, 10**9)
    assert os.readlink(tmp_path / "out/link") == "d/run"


@pytest.mark.parametrize("order", [sorted, lambda items: sorted(items, reverse=True)])
def test_a_solid_7z_is_unpacked_once(local, tmp_path, monkeypatch, order):
    files = as_bytes(bag({f"{n}.bin": noise(3000, n) for n in range(200)}, INFO, tags={}))
    archive = seven_zip_of(tmp_path / "a.7z", dict(order(files.items())), "a")
    unpacked, decompress = [], SevenZipDecompressor.decompress

    def counting(self, *arguments, **keywords):
        unpacked.append(len(data := decompress(self, *arguments, **keywords)))
        return data

    monkeypatch.setattr(SevenZipDecompressor, "decompress", counting)
    total, store = sum(map(len, files.values())), local.create()
    assert store.put(archive, ID).kinds == ("bagit",) and total <= sum(unpacked) < 1.1 * total
    unpacked.clear()
    store.put(archive, "members", unpack=True)  # the manifests are needed first
    assert sum(unpacked) < 2.1 * total


@pytest.mark.slow
def test_memory_does_not_grow_with_a_7z(tmp_path):
    data = b"".join(noise(1000, n) * 4 for n in range(12_000))
    fast = [{"id": py7zr.FILTER_LZMA2, "preset": 0}]
    archive = seven_zip_of(tmp_path / "a.7z", {"a": data}, filters=fast)
    held = []
    tracemalloc.start()
    try:
        check_package(archive, progress=lambda *_: held.append(tracemalloc.get_traced_memory()[0]))
        assert len(held) > 40 and max(held) < 6 * MIB < archive.stat().st_size / 1.9
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", PACKERS)
def test_limits_and_unsafe_names(tmp_path, monkeypatch, name):
    def write(files):
        if name != "bag.7z":
            return zstd_of(tmp_path / name, files)
        monkeypatch.setattr("py7zr.py7zr.check_archive_path", lambda _: True)
        return seven_zip_of(tmp_path / name, files)

    assert codes(write({"a": "1", "../b": "2"})) == {"archive-member"}
    monkeypatch.setenv("OCFLSTORE_MAX_ARCHIVE_MEMBERS", "2")
    with pytest.raises(LimitError, match="MEMBERS"):
        check_package(write(dict.fromkeys("abc", "1")))
    monkeypatch.setattr("ocflstore.transfer.trees.archive._HARMLESS_BYTES", 0)
    with pytest.raises(LimitError, match="EXPANSION"):
        check_package(write({"a": bytes(4 * MIB)}))


def _unreadable(folder):
    seven_zip_of(folder / "secret.7z", BROKEN, password="p")
    seven_zip_of(folder / "hidden.7z", BROKEN, password="p", header_encryption=True)
    seven_zip_of(folder / "brotli.7z", BROKEN, filters=[{"id": py7zr.FILTER_BROTLI, "level": 1}])
    seven_zip_of(folder / "a.7z.001", BROKEN)
    others = {"a.rar": b"Rar!\x1a\x07\0", "a.tar.lz4": b"\x04\x22\x4d\x18", "a.zip": b"<html>"}
    return make_folder(folder, others | {"text.tar.gz": gzip.compress(b"text")})


def test_an_archive_that_cannot_be_read_is_stored_with_a_warning(local, tmp_path):
    store, drop = local.create(), _unreadable(make_folder(tmp_path / "drop", {"a.rar": b""}))
    for path in drop.iterdir():
        result = check_package(path)
        assert result.valid and not result.checked and codes(path) == {"archive-unchecked"}
        assert not check_package(path, strict=True).valid
        for refused in ({"strict": True}, {"unpack": True}, {"kind": "bagit"}):
            with pytest.raises(RefusedError):
                store.put(path, ID, **refused)
    assert "password" in check_package(drop / "hidden.7z").findings[0].message
    assert ingest(store, drop, unpack=True).counts == {"stored": 8}
    assert [finding.code for finding in store.check("secret.7z").findings] == ["archive-unchecked"]


def test_without_the_extra(tmp_path, monkeypatch):
    archive = seven_zip_of(tmp_path / "a.7z", BROKEN)
    monkeypatch.delitem(sys.modules, "ocflstore.transfer.trees.sevenzip", raising=False)
    monkeypatch.setitem(sys.modules, "py7zr", None)
    (finding,) = check_package(archive).findings
    assert "not checked" in finding.message and "ocflstore[7z]" in finding.message


@pytest.mark.slow
def test_check_does_not_call_valid_what_it_has_not_checked(tmp_path):
    make_folder(tmp_path, {"a.txt": b"1", "a.rar": b"Rar!\x1a\x07\0"})
    for name, verdict in (("a.txt", "nothing to check"), ("a.rar", "not checked")):
        assert cli("check", name, cwd=tmp_path).text.startswith(f"{name}: {verdict}\n")


@pytest.mark.parametrize("name", ["a.tar", "a.tgz", "a.tar.bz2", "a.tar.xz", "a.tar.zst", "a.7z"])
def test_damage_near_the_start(tmp_path, name):
    path, files = tmp_path / name, bag({"a": noise(20_000)}, tags={})
    if name == "a.7z":
        seven_zip_of(path, files, "a")
    elif name == "a.tar.zst":
        plain = tar_of(path, files, "a").read_bytes()
        path.write_bytes(zstd.compress(plain, options={zstd.CompressionParameter.checksum_flag: 1}))
    else:
        ending = {"tar": "", "tgz": "gz"}.get(name[-3:], path.suffix[1:])
        tar_of(path, files, "a", f"w:{ending}")
    data = path.read_bytes()
    for at in (40, 100, 5000):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]):
            path.write_bytes(damaged)
            assert not check_package(path, strict=True).valid
            if name != "a.tar":  # which has no checksum of its own
                assert "archive-damaged" in codes(path, "error")
            if name == "a.tar.bz2":
                assert not check_package(io.BytesIO(damaged), strict=True).valid


@pytest.mark.parametrize("name", ["a.zip", "a.7z"])
def test_a_bad_crc_has_one_verdict(local, tmp_path, name):
    path, data = tmp_path / name, noise(999)
    if name == "a.zip":
        zip_of(path, {"a": data})
    else:
        seven_zip_of(path, {"a": data}, filters=FILTERS["copy"])
    path.write_bytes(path.read_bytes().replace(data[:9], bytes(9)))
    store = local.create()
    assert codes(path, "error") == {"archive-damaged"}
    with pytest.raises(InvalidPackageError):
        store.put(path, ID)
    assert store.put(path, ID, kind="plain").changed


def _unended(path, files):
    data = tar_of(path, files, "bag", format=tarfile.USTAR_FORMAT).read_bytes().rstrip(b"\0")
    path.write_bytes(data + bytes(-len(data) % 512))
    return path


@pytest.mark.parametrize("unpack", [False, True])
def test_a_tar_without_its_end_marker(local, tmp_path, unpack):
    store, path = local.create(), tmp_path / "bag.tar"
    for files in (without(GOOD, "data/a.txt"), {"no": "package"}, crate({"a": "1"})):
        with pytest.raises(InvalidPackageError) as refusal:
            store.put(_unended(path, files), ID, unpack=unpack)
        assert ("archive-damaged", "error") in [finding[:2] for finding in refusal.value.findings]
    for source in (_unended(path, GOOD), corpus("tars", "test.edu.btr-wasabi-or.tar")):
        findings = store.put(source, ID, unpack=unpack).findings
        assert ("archive-damaged", "warning") in [finding[:2] for finding in findings]


def test_a_tarred_bag_with_hard_links(local, tmp_path):
    source = make_folder(tmp_path / "bag", without(files := bag({"a": "1", "b": "1"}), "data/b"))
    os.link(source / "data/a", source / "data/b")
    with tarfile.open(tmp_path / "bag.tar", "w") as archive:
        archive.add(source, "bag")
    store = local.create()
    store.put(tmp_path / "bag.tar", ID, unpack=True, strict=True)
    assert contents(store) == as_bytes(files)


def test_ingest_gives_the_ids_that_the_first_release_gave(tmp_path, released):
    drop, lower = tmp_path / "drop", {p.replace("METS", "mets"): d for p, d in aip().items()}
    make_folder(drop / "crate", crate({"a": "1"}))
    make_folder(drop / "scans", plain_mets({"a": "1"}))
    make_folder(drop / "lower", lower)
    make_folder(drop / "bagged-crate", bag(crate({"a": "1"})))
    make_folder(drop / "named-bag", bag(crate({"a": "1"}), "External-Identifier: own\n"))
    zip_of(drop / "notebook.eln", crate({"a": "1"}), "notebook")
    zip_of(drop / "vendor_v1.zip", plain_mets({"representations/a": "1"}), "vendor")
    _unended(drop / "unended.tar", GOOD)
    for name, pack in PACKERS.items():
        pack(drop / name, GOOD, "bag")
    for part in (1, 2):
        seven_zip_of(drop / f"{AIP_NAME}_b{part}.7z", aip(), AIP_NAME)
    command = ["-r", "root", "ingest", "drop", "--init", "--allow-invalid"]
    command += ["--id-template", "x:{stem}"]
    assert "12 stored" in cli(*command, cwd=tmp_path, env=released).text
    assert "ingest: 12 unchanged" in cli(*command, cwd=tmp_path).text
