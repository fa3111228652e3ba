"""Packages as real tools and people make them, which must be neither refused nor overlooked."""

import tarfile

import pytest

from ocflstore import check_package
from support.files import ID, contents, read_folder
from support.packages import as_bytes, bag, codes, tar_of, zip_of

APPLE = b"\x00\x05\x16\x07 attributes"


@pytest.mark.parametrize("form", ["tar", "zip"])
@pytest.mark.parametrize(
    ("name", "code_page"), [("Søren", "cp850"), ("Отчёт", "cp866"), ("予定表", "cp932")]
)
def test_a_package_shows_the_code_page_of_its_archive(local, tmp_path, form, name, code_page):
    files, archive = bag({f"{name}/a.txt": "alpha"}), tmp_path / "archive"
    if form == "tar":
        tar_of(archive, files, "bag", format=tarfile.GNU_FORMAT, encoding=code_page)
    else:
        raw = name.encode(code_page)
        zip_of(archive, {n.replace(name, "X" * len(raw)): d for n, d in files.items()}, "bag")
        archive.write_bytes(archive.read_bytes().replace(b"X" * len(raw) + b"/", raw + b"/"))
    assert [finding.code for finding in check_package(archive).findings] == ["name-encoding"]
    store = local.create()
    store.put(archive, ID)
    store.get(ID, tmp_path / "out", kind="bagit")
    store.put(archive, ID, unpack=True)
    assert contents(store) == read_folder(tmp_path / "out") == as_bytes(files)


def test_macos_metadata_that_a_package_lists_is_content(local, tmp_path):
    files = bag({"._a": APPLE, "a": "1"})
    archive = tar_of(tmp_path / "bag.tar", {"._bagit.txt": APPLE} | files, "bag")
    assert codes(archive) == set()
    store = local.create()
    store.put(archive, ID, unpack=True)
    assert contents(store) == as_bytes(files)
