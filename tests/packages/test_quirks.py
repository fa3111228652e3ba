"""Packages as real tools and people make them, which must be neither refused nor overlooked."""

import tarfile

import pytest

from ocflstore import InvalidPackageError, RefusedError, UsageError, check_package
from support.files import ID, cli, cli_json, contents, read_folder
from support.packages import AIP_ID, AIP_NAME, aip, as_bytes, bag, codes, tar_of, without, zip_of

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


def test_archives_that_are_only_named_like_parts_may_overlap(local, tmp_path):
    (source := tmp_path / "scans").mkdir()
    for number in (1, 2):
        zip_of(source / f"box_b{number}.zip", {"README": str(number)})
    store = local.create()
    assert store.put(source, ID).findings == () and store.check(ID).valid
    with pytest.raises(InvalidPackageError, match="cannot be joined"):
        store.put(source, ID, unpack=True)


@pytest.mark.parametrize("inner", ["", f"{AIP_NAME}/"])
def test_a_bagged_difference_joins_an_unpacked_aip(local, folder, tmp_path, inner):
    before, after = aip({"rep1": {"a": "1"}}), aip({"rep1": {"a": "1"}, "rep2": {"b": "2"}})
    files = bag({inner + path: data for path, data in after.items() if before.get(path) != data})
    store = local.create()
    store.put(folder(before))
    piece = tmp_path / f"{AIP_NAME}_v1_d1.tar"
    with pytest.raises(InvalidPackageError):
        lying = files | {"bag-info.txt": "Payload-Oxum: 1.1\n"}
        store.put(tar_of(piece, lying, AIP_NAME), unpack=True, merge=True)
    store.put(tar_of(piece, files, AIP_NAME), unpack=True, merge=True)
    stored = contents(store, AIP_ID)
    assert {p: d for p, d in stored.items() if not p.startswith("bags/")} == as_bytes(after)
    assert store.check(AIP_ID, strict=True).valid


def test_check_takes_parts(tmp_path):
    first = tar_of(tmp_path / "a_b1.tar", without(aip(), "representations/rep1/data/a.txt"), "a")
    second = tar_of(tmp_path / "a_b2.tar", {"representations/rep1/data/a.txt": "alpha"}, "a")
    assert not cli_json("check", first, expect=1)[0]["valid"]
    assert cli_json("check", first, "--part", second)[0]["valid"]


def test_a_package_below_the_top_is_said_to_be_unchecked(local, folder, tmp_path):
    files = {f"me/bag/{path}": data for path, data in bag({"a": "1"}).items()} | {"Thumbs.db": ""}
    store = local.create()
    for source in (folder(files), zip_of(tmp_path / "a.zip", files)):
        for findings in (check_package(source).findings, store.put(source, ID).findings):
            found = [(f.code, f.severity, f.path) for f in findings]
            assert ("package-unchecked", "warning", "me/bag") in found


def _below(*folders, files=None):
    files = files or bag({"a": "1"}, tags={}) | {"data/a": "damaged"}
    return {f"{top}/{path}": data for top in folders for path, data in files.items()}


@pytest.mark.parametrize("name", ["a.zip", "scans_b1.zip"])
def test_a_sound_archive_does_not_vouch_for_a_bag_deep_in_it(local, tmp_path, name):
    source, store = zip_of(tmp_path / name, _below("tmp/abc123/bag")), local.create()
    assert cli("check", source).text.startswith(f"{source}: not checked\n")
    assert not check_package(source, strict=True).valid
    for unpack in (False, True):
        with pytest.raises(InvalidPackageError, match="below its top"):
            store.put(source, ID, strict=True, unpack=unpack)
    assert [f.path for f in store.put(source, ID, unpack=True).findings] == ["abc123/bag"]
    assert not store.check(ID).valid


def test_every_package_below_the_top_is_named_or_counted(folder):
    def named(files):
        return [f.path for f in check_package(folder(files)).findings if f.severity == "warning"]

    undeclared = without(bag({"a": "1"}, tags={}), "bagit.txt")
    files = _below("a", "b/c") | _below("d", files=aip()) | _below("e", files=undeclared)
    assert named(files) == ["a", "d", "e", "b/c"]
    assert named({"a/bag-info.txt": "", "b/METS.xml": "<other/>"}) == []
    many = check_package(folder(_below(*(f"{n:02}" for n in range(40))))).findings
    assert len(many) == 17 and "24 folders" in many[-1].message


@pytest.mark.parametrize("stated", ["1 of 3", "3 of 3", "1 of ?", "2 of 1", "1/2", "1 of 1"])
def test_a_bag_that_is_one_of_several_says_so(local, folder, stated):
    source = folder(bag({"a": "1"}, f"bag-count: {stated}\n"))
    for findings in (check_package(source).findings, local.create().put(source, ID).findings):
        said = [f.severity for f in findings if f.code == "bag-count" and stated in f.message]
        assert said == ([] if stated == "1 of 1" else ["warning"])


def test_a_whole_group_of_bags_draws_no_warning(tmp_path):
    parts = [
        tar_of(tmp_path / f"a_b{n}.tar", bag({str(n): "1"}, f"Bag-Count: {n} of 3\n"), "a")
        for n in (1, 2, 3)
    ]
    assert "bag-count" in codes(parts[:2]) - codes(parts)


def test_an_archive_beyond_a_limit_does_not_block_its_object(local, tmp_path, monkeypatch):
    monkeypatch.setenv("OCFLSTORE_MAX_ARCHIVE_MEMBERS", "2")
    store = local.create()
    store.put(tar_of(tmp_path / "a.tar", aip(), "a"), ID, kind="plain")
    assert store.object(ID).info().packages == ()
    store.get(ID, tmp_path / "bag", kind="bagit")
    assert (tmp_path / "bag/data/a.tar").read_bytes() == (tmp_path / "a.tar").read_bytes()
    assert [finding.code for finding in store.check(ID).findings] == ["archive-limit"]
    with pytest.raises(RefusedError, match="OCFLSTORE_MAX_ARCHIVE_MEMBERS"):
        store.get(ID, tmp_path / "aip", kind="eark")


def test_packages_in_folders_with_like_names_are_kept_apart(local, folder):
    names = ["a", "a b", "a.1", "a0", "b/a"]
    store = local.create()
    store.put(folder({f"{n}/{p}": data for n in names for p, data in bag({n: n}).items()}), ID)
    result = store.check(ID)
    assert result.findings == () and [layer.path for layer in result.layers] == names


def test_a_compressed_name_does_not_become_a_folder(local, folder, tmp_path):
    store = local.create()
    store.put(folder({"a": "1"}), ID)
    with pytest.raises(UsageError, match="does not compress"):
        store.get(ID, tmp_path / "bag.tar.gz", kind="bagit")
