"""RO-Crates and plain METS, which are refused only for a digest that does not match."""

import tarfile
import zipfile

import pytest
from rocrate.rocrate import ROCrate

from ocflstore import InvalidPackageError, check_package
from support.files import ID, corpus, read_folder
from support.packages import (
    aip,
    as_bytes,
    bag,
    codes,
    crate,
    plain_mets,
    replaced,
    tar_of,
    without,
)

FILES = {"a b.txt": "alpha", "sub/é.txt": "beta"}
KINDS = {
    "rocrate": (crate(FILES), "ro-crate-metadata.json", "CRATE", "doi:10.1/x"),
    "mets": (plain_mets(FILES), "mets.xml", "METS", "hdl:123/4"),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


@each_kind
def test_a_sound_package(store, folder, tmp_path, kind):
    files, _, _, own_id = KINDS[kind]
    result = store.put(folder(files), strict=True)
    assert (result.id, result.kinds, result.findings) == (own_id, (kind,), ())
    (info,) = store.object(own_id).packages()
    assert info.details["files"] == 2 and "Café" in info.details.values()
    store.get(own_id, tmp_path / "out.zip", kind=kind)
    assert check_package(tmp_path / "out.zip", strict=True).kinds == (kind,)
    with store.edit(own_id) as edit:
        edit.remove("sub")
    assert "breaks the stored" in edit.result.findings[0].message


@each_kind
def test_only_a_wrong_digest_refuses(local, folder, kind):
    files, name, family, _ = KINDS[kind]
    store = local.create()

    def edited(old, new):
        return files | {name: replaced(files[name], old, new)}

    with pytest.raises(InvalidPackageError) as refusal:
        store.put(folder(files | {"a b.txt": "ALPHA"}), ID)
    assert [(f.code, f.path) for f in refusal.value.findings] == [(f"{family}-4", "a b.txt")]
    for number, changed in (
        (1, files | {name: files[name][:-9]}),
        (1, edited('"Café"', '"Café"' + {"mets": "><a" * 300, "rocrate": "[" * 300}[kind])),
        (2, without(files, "a b.txt")),
        (2, without(files, "a b.txt") | {"A B.TXT": "alpha"}),
        (3, edited('"5"', '"6"')),
        (4, edited("8ed3f6", "none")),
        (5, edited("a b.txt", "https://example.org/a")),
        (5, edited("a b.txt", "../a")),
    ):
        found = {(f.severity, f.code) for f in store.put(folder(changed), ID).findings}
        assert found - {("warning", "METS-6")} == {("warning", f"{family}-{number}")}
        assert store.check(ID).checked == (number != 1)


@each_kind
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_other_encodings(folder, kind, encoding):
    files, name, family, _ = KINDS[kind]
    damaged = files | {name: files[name].encode(encoding), "sub/é.txt": "BETA"}
    assert codes(folder(damaged)) == {f"{family}-4"}


@each_kind
def test_the_packages_inside_are_still_found(local, folder, tmp_path, kind):
    inner = {f"bag/{path}": data for path, data in bag({"a": "1"}).items()}
    inner["aip.tar"] = tar_of(tmp_path / "aip.tar", aip(), "top").read_bytes()
    store = local.create()
    store.put(folder(KINDS[kind][0] | inner), ID)
    assert set(store.check(ID).kinds) == {kind, "bagit", "eark"}


@each_kind
def test_a_link_in_the_archive_only_warns(local, tmp_path, kind):
    with tarfile.open(tar_of(tmp_path / "a.tar", KINDS[kind][0]), "a") as archive:
        (link := tarfile.TarInfo("link")).type = tarfile.SYMTYPE
        archive.addfile(link)
    (finding,) = local.create().put(tmp_path / "a.tar", ID).findings
    assert finding[:2] == ("archive-member", "warning")


def test_a_crate_s_metadata_merges_into_a_bag_like_any_file(local, folder):
    store = local.create()
    store.put(folder(bag({"a": "1"})), ID)
    assert store.put(folder(crate({"data/b": "2"})), ID, merge=True).findings[0].code == "BAG-16"


@pytest.mark.parametrize("name", ["elabftw-export", "records-example", "sampledb_export"])
def test_public_notebooks(local, tmp_path, name):
    source, store = corpus("crates", f"{name}.eln"), local.create()
    result = check_package(source, strict=True)
    assert result.valid and result.kinds == ("rocrate",) and result.layers[0].details["files"]
    store.put(source, ID, unpack=True)
    store.get(ID, tmp_path / "again.eln", kind="rocrate")
    assert check_package(tmp_path / "again.eln", strict=True).valid
    assert "again/ro-crate-metadata.json" in zipfile.ZipFile(tmp_path / "again.eln").namelist()


def test_a_crate_of_the_reference_library(local, folder, tmp_path):
    made, store = ROCrate(), local.create()
    for path in as_bytes(FILES):
        made.add_file(folder(FILES) / path, path, record_size=True)
    made.write(tmp_path / "made")
    assert store.put(tmp_path / "made", ID, strict=True).kinds == ("rocrate",)
    store.get(ID, tmp_path / "out", kind="rocrate")
    assert len(ROCrate(tmp_path / "out").data_entities) == 2
    assert read_folder(tmp_path / "out") == read_folder(tmp_path / "made")


def test_a_crate_in_a_bag_has_two_layers(folder):
    assert check_package(folder(bag(crate(FILES))), strict=True).kinds == ("bagit", "rocrate")
    assert codes(folder(bag(crate(FILES) | {"a b.txt": "ALPHA"}))) == {"CRATE-4"}


def test_what_a_crate_need_not_say(folder):
    more = [
        {"@id": "a%20b.txt#row=1", "@type": "File", "contentSize": "1"},
        {"@id": "#planned", "@type": "File"},
        {"@id": "hollow/", "@type": "Dataset"},
        {"@id": "other.txt", "@type": ["File", "Code"], "contentSize": "1.2 kB"},
    ]
    files = crate(FILES, *more) | {"other.txt": "1", "unlisted": "2"}
    assert codes(folder(files)) == set()


@pytest.mark.parametrize("name", ["METS.xml", "0001_mets.xml", "vol.Mets.XML", "a.mets"])
def test_names_of_mets_files(folder, name):
    assert codes(folder(plain_mets(FILES, name) | {"stray": "1"})) == {"METS-6"}
    assert check_package(folder(FILES | {name: "<comets/>"})).kinds == ()


def test_a_mets_file_of_another_name_needs_the_kind(folder):
    source = folder(plain_mets(FILES, "19000101.xml") | {"a b.txt": "ALPHA"})
    assert check_package(source).kinds == () and codes(source, kind="mets") == {"METS-4"}


def test_a_mets_file_that_points_to_others(folder):
    issue = {f"1/{path}": data for path, data in plain_mets(FILES, "issue.xml").items()}
    pointers = '<mptr LOCTYPE="URL" xlink:href="1/issue.xml"/><mptr LOCTYPE="HANDLE" href="1/2"/>'
    top = replaced(plain_mets({})["mets.xml"], "</mets>", f"<div>{pointers}</div></mets>")
    assert codes(folder(issue | {"mets.xml": top})) == set()
    assert codes(folder(issue | {"mets.xml": top, "1/a b.txt": "ALPHA"})) == {"METS-4"}
