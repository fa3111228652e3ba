"""`put --checksums`, and what a dry run finds."""

import hashlib
import json
import os
import shutil
import subprocess
from unicodedata import normalize

import pytest

from ocflstore import RefusedError, StorageError
from support.files import ID, cli, contents, make_folder

FILES = {"a, b.txt": b"1", "sub/Café.doc": b"2", "sub/deep/c": b""}


def rows(form, algorithm="md5", spell=str, hexed=str):
    return "".join(
        form.format(
            hex=hexed(hashlib.new(algorithm, data).hexdigest()),
            path=spell(path),
            size=len(data),
            folder=path.rpartition("/")[0],
            name=path.rpartition("/")[2],
        )
        for path, data in FILES.items()
    )


def windows(path):
    return path.replace("/", "\\")


POWERSHELL = '#TYPE Microsoft.Powershell.Utility.FileHash\r\n"Algorithm","Hash","Path"\r\n' + rows(
    '"SHA256","{hex}","D:\\Gift\\{path}"\r\n', "sha256", windows, str.upper
)
LISTS = {
    "binary mode": rows("{hex} *{path}\r\n", spell=windows).encode("cp1252"),
    "DOS": rows("{hex}  {path}\r\n").encode("cp850"),
    "macOS": rows("{hex} {path}\n", spell=lambda path: normalize("NFD", path)).encode(),
    "other case": rows("{hex}  {path}\n", spell=str.upper, hexed=str.upper).encode(),
    "OpenSSL": rows("SHA2-256({path})= {hex}\n", "sha256").encode(),
    "hashdeep": (
        "%%%% HASHDEEP-1.0\n%%%% size,md5,filename\n## Invoked from: /\n##\n"
        + rows("{size},{hex},/media/gift/{path}\n")
    ).encode(),
    "PowerShell": POWERSHELL.encode("utf-16"),
    "PowerShell 7": POWERSHELL.partition("\n")[2].encode(),
    "semicolons": (
        "Delivery;;\n\nDatei;Größe;Prüfsumme\n"
        + rows("{path};{size};{hex}\n", "sha1")
        + ";;\nSumme;2;\n"
    ).encode("utf-8-sig"),
    "tabs": ("Folder\tName\tMD5\r" + rows("{folder}\t{name}\t{hex}\r")).encode("utf-16"),
    "no heading": rows('"{path}",{hex}\n', "sha512").encode(),
}
TOOLS = {"md5sum": [], "sha256sum": ["-b"], "sha1sum": ["--tag"], "b2sum": ["--tag"]}


@pytest.fixture
def source(tmp_path):
    return make_folder(tmp_path / "gift", FILES)


def found(findings):
    return {(f.code, f.path) for f in findings if f.code.startswith("checksum")}


@pytest.mark.parametrize("form", [*LISTS, *TOOLS])
def test_the_lists_that_donors_send(local, source, tmp_path, form):
    store, listed = local.create(), tmp_path / "list"
    command = [form, *TOOLS.get(form, ()), *(f"gift/{path}" for path in FILES)]
    listed.write_bytes(LISTS.get(form) or subprocess.check_output(command, cwd=tmp_path))
    assert found(store.put(source, ID, checksums=listed).findings) == set()
    assert contents(store) == FILES
    (source / "sub/Café.doc").write_bytes(b"3")
    with pytest.raises(RefusedError) as refusal:
        store.put(source, ID, checksums=listed)
    assert found(refusal.value.findings) == {("checksum-mismatch", "sub/Café.doc")}


def test_everything_is_reported_together_and_nothing_is_stored(place, source, tmp_path):
    store, listed = place.create(), tmp_path / "list"
    listed.write_text(rows("{hex}  ./{path}\n"))
    make_folder(source, {"new": b"4", "a, b.txt": b"5"})
    (source / "sub/deep/c").unlink()
    with pytest.raises(RefusedError) as refusal:
        store.put(source, ID, checksums=listed)
    assert found(refusal.value.findings) == {
        ("checksum-mismatch", "a, b.txt"),
        ("checksum-missing", "sub/deep/c"),
        ("checksum-unlisted", "new"),
    }
    assert list(store) == []
    make_folder(source, FILES)
    with pytest.raises(RefusedError):
        store.put(source, ID, checksums=listed, strict=True)
    result = store.put(source, ID, checksums=listed, prefix="gift")
    assert found(result.findings) == {("checksum-unlisted", "new")}
    fixity = json.loads(place.files()[f"{store.path(ID)}/inventory.json"])["fixity"]["md5"]
    assert fixity[hashlib.md5(b"1").hexdigest()] == ["v1/content/gift/a, b.txt"]
    place.assert_sound()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no checksums"),
        ("PK\x03\x04", "workbook"),
        ("c4ca4238a0b92382  cut\n" + rows("{hex}  {path}\n"), "line 1"),
        ("Path;MD5\nx;\n" + rows("{path};{hex}\n"), "line 2"),
        ("x;1,23E+31\n" + rows("{path};{hex}\n"), "line 1"),
        (rows("{hex}  {path}\n") + "c4ca4238a0b92382  cut\n", "line 4"),
        ("Path;MD5\n" + rows("{path};{hex}\n") + "x;1,23E+31\n", "line 5"),
        (rows("SHA3-256 ({path}) = {hex}\n", "sha3_256"), "SHA3-256"),
    ],
)
def test_an_unusable_list_is_refused(local, source, tmp_path, text, cause):
    (tmp_path / "list").write_text(text)
    with pytest.raises(RefusedError, match=cause):
        local.create().put(source, ID, checksums=tmp_path / "list")


def test_a_list_within_its_source_and_one_for_an_archive(local, source, tmp_path):
    store = local.create()
    (source / "back\\slash\n").write_bytes(b"6")
    subprocess.run("find . -type f -exec md5sum {} + >sums", shell=True, cwd=source, check=True)
    assert found(store.put(source, ID, checksums=source / "sums").findings) == set()
    subprocess.run("tar cf g.tar gift; md5sum <g.tar >g.md5", shell=True, cwd=tmp_path, check=True)
    (tmp_path / "g.md5").write_text((tmp_path / "g.md5").read_text()[:32])
    assert found(store.put(tmp_path / "g.tar", ID, checksums=tmp_path / "g.md5").findings) == set()


def test_listed_links_and_a_renamed_file(local, source, tmp_path):
    store, listed = local.create(), tmp_path / "list"
    listed.write_text(f"{hashlib.md5(b'1').hexdigest()}  -\n")
    assert found(store.put(b"1", "one", name="a", checksums=listed).findings) == set()
    listed.write_text(rows("{hex}  {path}\n") + f"{hashlib.md5(b'1').hexdigest()}  sub/link\n")
    options = {"checksums": listed, "preserve": True, "strict": True}
    for target, code in (("Café.doc", "checksum-mismatch"), ("/nowhere", "checksum-skipped")):
        (source / "sub/link").symlink_to(target)
        with pytest.raises(RefusedError) as refusal:
            store.put(source, ID, **options)
        assert [code for code, _ in found(refusal.value.findings)] == [code]
        (source / "sub/link").unlink()
    (source / "sub/link").symlink_to("../a, b.txt")
    assert found(store.put(source, ID, **options).findings) == set()
    skipped = store.put(source, ID, checksums=listed, symlinks="skip")
    assert found(skipped.findings) == {("checksum-skipped", "sub/link")}


def test_a_dry_run_lists_every_problem(local, source, tmp_path):
    local.create()
    (tmp_path / "list").write_text(rows("{hex}  {path}\n"))
    make_folder(source, {os.fsdecode(b"odd\xe9"): b"7", "a, b.txt": b"8"})
    os.mkfifo(source / "pipe")
    for name in ("one", "two"):
        (source / name).symlink_to("sub")
    before = local.all_files()
    arguments = ("put", source, ID, "--dry-run", "--checksums", tmp_path / "list")
    said = cli("-r", local.location, *arguments, expect=1).stderr.decode()
    for words in ("one", "two", "pipe", "odd", "a, b.txt", "--preserve", "--exclude", "are free"):
        assert words in said
    assert local.all_files() == before


def test_a_dry_run_compares_the_size_with_the_free_space(local, source, monkeypatch):
    store = local.create()
    result = store.put(source, ID, dry_run=True)
    assert result.bytes_needed == 2 and result.bytes_free > 2
    usage = shutil.disk_usage(source)._replace(free=1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(StorageError, match="needs 2 B"):
        store.put(source, ID, dry_run=True)
