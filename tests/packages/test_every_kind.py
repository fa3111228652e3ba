"""What holds for every kind of package: the public samples, archives, and the two tiers."""

import csv
import io
import stat
import tarfile
import zipfile
import zlib

import inflate64
import pytest

from ocflstore import InvalidPackageError, LimitError, RefusedError, UsageError, check_package
from support.files import CORPUS, ID, MIB, cli, cli_json, contents, corpus, noise, read_folder
from support.packages import AIP_ID, aip, as_bytes, bag, codes, packed_zip, tar_of, without, zip_of

INDEX = CORPUS / "packages" / "INDEX.tsv"
SAMPLES = (
    list(csv.DictReader(INDEX.read_text().splitlines(), delimiter="\t")) if INDEX.exists() else []
)
GOOD = bag({"a.txt": "alpha", "sub/é.txt": "beta"}, "External-Identifier: urn:x:bag\n")
BROKEN = without(GOOD, "data/a.txt") | {"data/sub/é.txt": b"BETA", "data/extra": b"12345"}


def members(archive):
    """What the standard library finds in it, below a single top folder."""
    if zipfile.is_zipfile(archive) and not tarfile.is_tarfile(archive):
        with zipfile.ZipFile(archive) as opened:
            files = {i.filename: opened.read(i) for i in opened.infolist() if not i.is_dir()}
    else:
        with tarfile.open(archive) as opened:
            files = {i.name: opened.extractfile(i).read() for i in opened if i.isfile()}
    if len({name.partition("/")[0] for name in files}) == 1:
        return {name.partition("/")[2]: data for name, data in files.items()}
    return files


CASES = [(row, "local") for row in SAMPLES or [{"path": "absent"}]]
CASES += [(row, "moto") for row in SAMPLES if row["verdict"] == "valid"]


@pytest.mark.parametrize(("sample", "where"), CASES, ids=[f"{r['path']}-{w}" for r, w in CASES])
@pytest.mark.slow
def test_public_samples(sample, where, request, tmp_path):
    source = corpus("packages", sample["path"])
    valid = sample["verdict"] == "valid"
    place = request.getfixturevalue(where)
    store = place.create()
    assert check_package(source).valid == valid
    for unpack in (False, True) if source.is_file() else (False,):
        name, out = f"urn:x:{unpack}", tmp_path / f"out-{unpack}"
        if not valid:
            with pytest.raises(RefusedError):
                store.put(source, name, unpack=unpack)
            assert list(store) == []
            continue
        assert sample["kind"] in store.put(source, name, unpack=unpack).kinds
        assert store.check(name).valid
        store.get(name, out)
        whole = read_folder(source) if source.is_dir() else {source.name: source.read_bytes()}
        assert read_folder(out) == (members(source) if unpack else whole)
        delivered = tmp_path / f"delivered-{unpack}.zip"
        store.get(name, delivered, kind=sample["kind"])
        assert check_package(delivered).valid
        assert members(delivered) == (whole if source.is_dir() else members(source))
    place.assert_sound()


@pytest.mark.parametrize("form", ["w", "w:gz", "w:bz2", "w:xz", "zip"])
def test_archives_are_recognised_by_content(store, tmp_path, form):
    def pack(name, files):
        path = tmp_path / name
        return zip_of(path, files, "bag") if form == "zip" else tar_of(path, files, "bag", form)

    good = pack("good.bin", GOOD)
    result = store.put(good)
    assert (result.id, result.kinds) == ("urn:x:bag", ("bagit",))
    assert contents(store, result.id) == {"good.bin": good.read_bytes()}
    assert store.check(result.id).kinds == ("bagit",)
    store.put(good, unpack=True)
    assert contents(store, result.id) == as_bytes(GOOD)
    for unpack in (False, True):
        with pytest.raises(InvalidPackageError):
            store.put(pack("bad.bin", GOOD | {"data/a.txt": "ALPHA"}), unpack=unpack)
    assert store.object(result.id).head == "v2"


def test_an_archive_on_a_stream_is_checked(local, tmp_path):
    store = local.create()
    good = tar_of(tmp_path / "good.tgz", GOOD, "bag", "w:gz").read_bytes()
    assert store.put(io.BytesIO(good), name="bag.tgz").id == "urn:x:bag"
    assert contents(store, "urn:x:bag") == {"bag.tgz": good}
    assert check_package(good).valid
    with pytest.raises(InvalidPackageError):
        store.put(tar_of(tmp_path / "bad.tar", BROKEN, "bag").read_bytes(), name="bag.tar")


def test_every_fault_is_listed_and_nothing_is_stored(store, folder):
    with pytest.raises(InvalidPackageError) as refusal:
        store.put(folder(BROKEN), ID)
    paths = {finding.path for finding in refusal.value.findings if finding.severity == "error"}
    assert paths == {"data/a.txt", "data/sub/é.txt", "data/extra"}
    assert list(store) == []


def test_a_wrong_digest_found_while_copying_leaves_the_object_as_it_was(store, folder):
    store.put(folder(GOOD), ID)
    with pytest.raises(InvalidPackageError):
        store.put(folder(GOOD | {"data/a.txt": "ALPHA"}), ID)
    assert store.object(ID).head == "v1"


def test_allow_invalid_is_recorded(store, folder):
    result = store.put(folder(BROKEN), ID, message="As received", allow_invalid=True)
    assert any(finding.severity == "error" for finding in result.findings)
    assert contents(store) == as_bytes(BROKEN)
    message = store.object(ID).log()[0].message
    assert message.startswith("As received") and "--allow-invalid: BAG-16" in message
    assert not store.check(ID).valid
    store.put(folder(GOOD), ID, message="Mended", allow_invalid=True)
    assert store.object(ID).log()[1].message == "Mended"
    assert store.check(ID).valid and not store.check(ID, version=1).valid


def test_strict_refuses_warnings(local, folder):
    source = folder(bag({"a": "1"}, "Bagging-Date: yesterday\n"))
    store = local.create()
    with pytest.raises(InvalidPackageError, match="--strict"):
        store.put(source, ID, strict=True)
    assert [finding.code for finding in store.put(source, ID).findings] == ["BAG-14"]
    assert store.check(ID).valid and not store.check(ID, strict=True).valid


def test_the_kind_can_be_forced(local, folder):
    store = local.create()
    assert store.put(folder(BROKEN), ID, kind="plain").kinds == ()
    plain = folder({"METS.xml": "<other/>", "META-INF/x": "1"})
    assert check_package(plain).kinds == ()
    for kind in ("bagit", "dataconservancy", "robundle", "iirds", "rocrate", "mets"):
        assert not check_package(plain, kind=kind).valid
    store.put(plain, ID)
    assert store.check(ID).valid and not store.check(ID, kind="bagit").valid
    with pytest.raises(UsageError, match="choose from"):
        store.put(plain, ID, kind="warc")
    with pytest.raises(UsageError, match="give an ID"):
        store.put(plain)


def test_check_reads_the_stored_bytes(local, folder):
    store = local.create()
    store.put(folder(GOOD), ID)
    local.write(f"{store.path(ID)}/v1/content/data/a.txt", "ALPHA")
    assert [f.path for f in store.check(ID).findings if f.severity == "error"] == ["data/a.txt"]


@pytest.mark.parametrize("prefix", ["", "deposits/one/"])
def test_changes_that_break_a_stored_package_warn(store, folder, prefix):
    def warned(result):
        assert all("breaks the stored bagit" in finding.message for finding in result.findings)
        return {finding.path.removeprefix(prefix) for finding in result.findings}

    store.put(folder(GOOD), ID, prefix=prefix)
    with store.edit(ID) as edit:
        edit.add(f"{prefix}notes.txt", b"not payload")
    assert warned(edit.result) == set()
    with store.edit(ID) as edit:
        edit.add(f"{prefix}data/a.txt", b"ALPHA")
    assert warned(edit.result) == {"data/a.txt"}
    merged = store.put(io.BytesIO(b"1"), ID, name="new", prefix=f"{prefix}data", merge=True)
    assert warned(merged) == {"data/new", "bag-info.txt"}
    with store.edit(ID) as edit:
        edit.remove(f"{prefix}bagit.txt")
    assert warned(edit.result) == {"bagit.txt"}


def _tar_with(path, name, kind=tarfile.REGTYPE, target="bag/bagit.txt"):
    tar_of(path, GOOD, "bag")
    with tarfile.open(path, "a") as archive:
        info = tarfile.TarInfo(name)
        info.type, info.linkname = kind, target if kind != tarfile.REGTYPE else ""
        archive.addfile(info)
    return path


def _zip_with_link(path):
    with zipfile.ZipFile(zip_of(path, GOOD, "bag"), "a") as archive:
        info = zipfile.ZipInfo("bag/link")
        info.external_attr = (stat.S_IFLNK | 0o777) << 16
        archive.writestr(info, "bagit.txt")
    return path


def _encrypted(path):
    data = bytearray(zip_of(path, GOOD, "bag").read_bytes())
    data[data.rindex(b"PK\x01\x02") + 8] |= 1
    path.write_bytes(data)
    return path


def _cut(path, pack):
    data = pack(path, bag({"a": noise(50_000)}), "bag").read_bytes()
    path.write_bytes(data[:30_000])
    return path


HOSTILE = {
    "leads out": lambda path: _tar_with(path, "bag/../../outside"),
    "leads out of": lambda path: _tar_with(path, "/outside"),
    "a link": lambda path: _tar_with(path, "bag/link", tarfile.SYMTYPE),
    "a hard link": lambda path: _tar_with(path, "bag/link", tarfile.LNKTYPE, "/etc/passwd"),
    "member is a link": _zip_with_link,
    "a pipe": lambda path: _tar_with(path, "bag/pipe", tarfile.FIFOTYPE),
    "twice": lambda path: _tar_with(path, "bag/bagit.txt"),
    "a file and a folder": lambda path: _tar_with(path, "bag/bagit.txt/x"),
    "encrypted": _encrypted,
    "cut off": lambda path: _cut(path, tar_of),
    "is cut off": lambda path: _cut(path, zip_of),
    "cut off or": lambda path: _cut(path, lambda *given: tar_of(*given, "w:gz")),
}


@pytest.mark.parametrize("cause", HOSTILE)
@pytest.mark.parametrize("unpack", [False, True])
def test_unsafe_archives_are_refused(local, tmp_path, cause, unpack):
    archive = HOSTILE[cause](tmp_path / "archive")
    store = local.create()
    with pytest.raises(RefusedError) as refusal:
        store.put(archive, ID, unpack=unpack)
    assert cause in f"{refusal.value} {getattr(refusal.value, 'findings', '')}"
    assert list(store) == [] and not check_package(archive).valid
    store.put(archive, ID, kind="plain")
    assert contents(store) == {"archive": archive.read_bytes()}


def test_an_archive_of_plain_files_with_a_link_is_stored_whole(local, tmp_path):
    with tarfile.open(tar_of(tmp_path / "code.tar", {"a": "1"}, "code"), "a") as archive:
        info = tarfile.TarInfo("code/b")
        info.type, info.linkname = tarfile.SYMTYPE, "a"
        archive.addfile(info)
    (finding,) = local.create().put(tmp_path / "code.tar", ID).findings
    assert (finding.severity, finding.path) == ("warning", "code/b")


def test_expansion_and_members_are_limited(local, tmp_path, monkeypatch):
    info = tarfile.TarInfo("zeros")
    info.size = 10**10
    (tmp_path / "bomb.tar").write_bytes(info.tobuf() + bytes(1024))
    with pytest.raises(LimitError, match="OCFLSTORE_MAX_EXPANSION"):
        local.create().put(tmp_path / "bomb.tar", ID, unpack=True)
    monkeypatch.setenv("OCFLSTORE_MAX_ARCHIVE_MEMBERS", "2")
    for pack in (tar_of, zip_of):
        with pytest.raises(LimitError, match="OCFLSTORE_MAX_ARCHIVE_MEMBERS"):
            check_package(pack(tmp_path / "many", GOOD))


def _legacy_zip(path, encoding):
    placeholder = "X" * len("é".encode(encoding))
    data = zip_of(
        path, {n.replace("é", placeholder): d for n, d in GOOD.items()}, "bag"
    ).read_bytes()
    path.write_bytes(data.replace(f"/{placeholder}.txt".encode(), "/é.txt".encode(encoding)))
    return path


APPLE = b"\x00\x05\x16\x07 attributes"
ORDINARY = {
    "backslashes": lambda p: zip_of(
        p, {"bag\\" + n.replace("/", "\\"): d for n, d in GOOD.items()}
    ),
    "cp437": lambda p: _legacy_zip(p, "cp437"),
    "unflagged utf-8": lambda p: _legacy_zip(p, "utf-8"),
    "latin-1 tar": lambda p: tar_of(p, GOOD, "bag", format=tarfile.GNU_FORMAT, encoding="latin-1"),
    "__MACOSX": lambda p: zip_of(
        p, {f"bag/{n}": d for n, d in GOOD.items()} | {"__MACOSX/bag/data/._a.txt": APPLE}
    ),
    "apple doubles": lambda p: tar_of(
        p, {"data/._a.txt": APPLE, "data/a.txt": "alpha"} | GOOD, "bag", "w:gz"
    ),
    "./": lambda p: tar_of(p, GOOD, "./bag"),
    "no top folder": lambda p: tar_of(p, GOOD, "."),
}


@pytest.mark.parametrize("style", ORDINARY)
def test_archives_of_windows_and_macos_are_ordinary(local, tmp_path, style):
    archive = ORDINARY[style](tmp_path / "archive")
    assert codes(archive) == set()
    store = local.create()
    store.put(archive, ID, unpack=True, strict=True)
    assert contents(store) == as_bytes(GOOD)


def test_a_package_on_s3_is_checked_there(moto, tmp_path):
    moto.write("in/bag.zip", zip_of(tmp_path / "bag.zip", GOOD, "bag").read_bytes())
    for path, data in as_bytes(BROKEN).items():
        moto.write(f"in/broken/{path}", data)
    assert check_package(f"{moto.location}/in/bag.zip").valid
    assert codes(f"{moto.location}/in/broken") == {"BAG-16"}


@pytest.mark.slow
def test_the_command_line(local, folder, tmp_path):
    env = {"OCFLSTORE_ROOT": str(local.location)}
    bagged = folder(bag(aip()) | {"data/extra": ""})
    (line,) = cli_json("check", bagged, expect=1)
    assert (line["kinds"], line["id"], line["valid"]) == (["bagit", "eark"], AIP_ID, False)
    assert [layer["valid"] for layer in line["layers"]] == [False, True]
    text = cli("check", bagged, expect=1).text
    assert "bagit: INVALID" in text and f"eark in data ({AIP_ID}): valid" in text
    (failure,) = cli_json("put", bagged, "--init", env=env, expect=1)
    assert failure["error"] == "invalid_package" and failure["findings"][0]["code"] == "BAG-16"
    assert "data/extra" in cli("put", bagged, env=env, expect=1).errors
    assert cli_json("put", folder(aip()), env=env)[0]["id"] == AIP_ID
    assert cli_json("check", "--id", AIP_ID, "--strict", env=env)[0]["valid"]
    assert "ingestion" in cli("info", AIP_ID, env=env).text
    (got,) = cli_json("get", AIP_ID, tmp_path, "--as", "eark", "--format", "tar", env=env)
    assert members(got["destination"]) == as_bytes(aip())
    cli("check", env=env, expect=2)
    cli("check", tmp_path / "absent", expect=3)


def test_deflate64_as_windows_writes_large_files(local, tmp_path):
    data = noise(50_000) * 30 + bytes(3 * MIB)
    packer = inflate64.Deflater()
    stream = packer.deflate(data) + packer.flush()
    store, crc = local.create(), zlib.crc32(data)
    store.put(packed_zip(tmp_path / "a.zip", stream, 9, len(data), crc), ID, unpack=True)
    assert contents(store) == {"a": data}
    for facts in (
        (stream, 9, len(data), crc + 1),
        (stream, 9, len(data) - 1, crc),
        (stream[:-9], 9, len(data), crc),
        (b"\xff" + stream, 9, len(data), crc),
    ):
        with pytest.raises(RefusedError, match="damaged"):
            store.put(packed_zip(tmp_path / "a.zip", *facts), "other", unpack=True)
