import hashlib
import io
import json
import tracemalloc
from pathlib import Path

import pytest

from ocflstore import ChecksumCheck, RefusedError, UsageError, ingest
from support.files import ID, cli, cli_json, contents, make_folder, noise
from support.jobs import run, statuses
from support.packages import as_bytes, bag, tar_of, zip_of

FILES = {"a.pdf": b"the whole of a", "scans/é b.tif": b"b" * 100}
CUT = FILES | {"a.pdf": b"the wh"}


def digest(data, algorithm="md5"):
    return hashlib.new(algorithm, data).hexdigest()


def lines(algorithm="md5", start="", files=FILES):
    return "".join(f"{digest(data, algorithm)}  {start}{path}\n" for path, data in files.items())


def below(folder, files):
    return {f"{folder}/{path}": data for path, data in files.items()}


def codes(item):
    return [(finding.code, finding.severity, finding.path) for finding in item.findings]


A = digest(FILES["a.pdf"])
TABLE = "File;SHA-1\r\n" + "".join(f"{p};{digest(d, 'sha1')}\r\n" for p, d in FILES.items())
SIGNED = f"""-----BEGIN PGP SIGNED MESSAGE-----
Hash: SHA256

{lines("sha256")}-----BEGIN PGP SIGNATURE-----

iQIzBAEBCAAdFiEE
"""
STATEMENTS = {
    "checksums.md5": lines(),
    "MD5SUMS": lines(start="./") + f"{'0' * 32}  MD5SUMS\n",
    "SHA256SUMS.asc": SIGNED,
    "B2SUMS": lines("blake2b"),
    "Manifest.TXT": lines("sha512", "D:\\Gift\\").replace("\n", "\r\n").encode("utf-16"),
    "manifest.csv": TABLE.encode("cp1252"),
    "fixity.txt": "```\n" + lines().replace("é b", "é\xa0b") + "```\n",
    "gift_md5.txt": lines().upper().replace("A.PDF", "a.pdf").encode("utf-8-sig"),
    "metadata/checksum.sha1": lines("sha1", "../"),
    "Metadata/submissionDocumentation/hashes.txt": lines(),
    "metadata/manifest.csv": "NAME,TYPE,MD5_HASH\nscans,Folder,\n" + f"a.pdf,File,{A}\nb,Folder,\n",
    "md5sum.log": "Accession 2024a001\n" + lines(),
    "hashlist.txt": f"a.pdf: {A}\n",
    "checksums/a.pdf.md5": f"MD5: {A}\n",
    "a.pdf_md5.txt": f"(stdin)= {A}\n",
    "a.pdf.md5": A,
    "A.PDF.MD5": f"{A.upper()} *C:\\out\\other name.pdf\r\n",
    "a.md5": f"MD5 (a.pdf) = {A}\n",
    "a.sha256": digest(FILES["a.pdf"], "sha256") + "  -\n",
    "a.pdf.md5.txt": f"MD5 hash of a.pdf:\r\n{A}\r\nCertUtil: -hashfile command completed.\r\n",
}


@pytest.mark.parametrize("name", STATEMENTS)
def test_a_list_or_a_sidecar_is_found_and_checked(local, folder, name):
    store, stated = local.create(), {name: STATEMENTS[name]}
    drop = folder(below("good", FILES | stated) | below("cut", CUT | stated))
    strict = run(ingest, store, drop, checksums="auto")
    assert strict["cut"].error == "refused" and list(store) == ["good"]
    assert codes(strict["cut"]) == [("checksum-mismatch", "error", "a.pdf")]
    lenient = run(ingest, store, drop)
    assert codes(lenient["cut"]) == [("checksum-mismatch", "warning", "a.pdf")]
    assert lenient["cut"].status == "stored" and not lenient["good"].findings
    checks = [
        (c.list, c.different) for each in ("good", "cut") for c in lenient[each].put.checksums
    ]
    assert checks == [(name, 0), (name, 1)]


def test_what_is_said_and_recorded(place, folder):
    store, drop = place.create(), folder(below("d", FILES | {"checksums.md5": lines()}))
    result = run(ingest, store, drop, checksums="auto")["d"].put
    assert not result.findings and result.checksums == (
        ChecksumCheck(list="checksums.md5", algorithms=("md5",), files=2, different=0),
    )
    assert A in json.loads(place.files()[f"{store.path('d')}/inventory.json"])["fixity"]["md5"]
    make_folder(drop / "d", {"later.txt": "x"})
    assert codes(run(ingest, store, drop, checksums="auto")["d"]) == [
        ("checksum-unlisted", "note", "later.txt")
    ]
    assert codes(store.put(b"x", ID, name="x", checksums="auto"))[0][0] == "checksum-none"
    with pytest.raises(UsageError):
        ingest(store, drop, checksums="list.md5")


@pytest.mark.slow
def test_the_command_line(local, folder):
    local.create()
    sidecars = {f"{path}.md5": digest(data) for path, data in FILES.items()}
    drop, root = folder(below("d", FILES | sidecars)), ("--root", local.location)
    assert "2 files checked against *.md5" in cli("ingest", drop, *root).text
    assert not cli("ingest", drop, "-q", "--trust-mtime", *root).text
    make_folder(drop / "d", CUT)
    cli("put", drop / "d", ID, "--checksums", "auto", *root, expect=1)
    cli("ingest", drop, "--checksums", "auto", *root, expect=1)
    for _ in range(2):
        assert "checksum-mismatch a.pdf" in cli("ingest", drop, "-q", "--trust-mtime", *root).text
    [record] = cli_json("ingest", drop, *root)
    assert record["checksums"] == [
        {"list": "*.md5", "algorithms": ["md5"], "files": 2, "different": 1}
    ]


@pytest.mark.parametrize(
    "extra",
    [
        {"checksums.txt": "Please compute the checksums yourself.\n"},
        {"manifest.csv": f"file,uuid\na.pdf,{'ab' * 16}\n"},
        {"MD5SUMS": lines(files={"other.iso": b"", "more.iso": b"", "a.pdf": b"another a"})},
        {"ubuntu.iso.sha256": digest(b"", "sha256") + " *ubuntu.iso\n"},
        {"a.pdf.md5": "", "._a.pdf.md5": b"\0\5\26\7"},
        {"model.md5": noise(70_000), "hashes.csv": '"' + "x" * 200_000},
        {"inventory.csv": f"Papers of Shaw\nFile,Record id,Summary\na.pdf,{'ab' * 16},x\n"},
        {"SHA3-256SUMS": lines("sha3_256"), "checksums-blake2s.txt": lines("blake2s")},
        {"src/old/checksums.txt": lines(files={"a.pdf": b"older"})},
    ],
    ids=lambda extra: min(extra),
)
def test_a_file_that_only_looks_like_a_list_fails_nothing(local, folder, extra):
    store, drop = local.create(), folder(below("d", FILES | extra))
    item = run(ingest, store, drop, checksums="auto", strict=True)["d"]
    assert item.status == "stored" and not item.put.checksums
    assert "checksum-none" in str(item.findings)


def test_lost_files_and_garbled_lines(local, folder):
    store, listed = local.create(), {"checksums.md5": lines()}
    drop = folder(
        below("lost", {"a.pdf": FILES["a.pdf"]} | listed)
        | below("bare", listed)
        | below("orphan", {"a.pdf": FILES["a.pdf"], "a.pdf.md5": A, "c.pdf.md5": A})
        | below("garbled", FILES | {"checksums.md5": lines()[:-25]})
        | below("both", CUT | {"checksums.md5": lines()[:-25]})
    )
    items = run(ingest, store, drop, checksums="auto")
    assert list(store) == ["garbled"]
    assert codes(items["lost"]) == [("checksum-missing", "error", "scans/é b.tif")]
    assert codes(items["orphan"]) == [("checksum-missing", "error", "c.pdf")]
    assert codes(items["garbled"])[0] == ("checksum-garbled", "warning", "checksums.md5")


@pytest.mark.parametrize("unpack", [False, True])
def test_sidecars_and_lists_in_the_drop_folder(local, folder, unpack):
    store, packed = local.create(), zip_of(io.BytesIO(), FILES).getvalue()
    files = {"one.zip": packed, "two.zip": packed, "film.mov": b"film", "tape.wav": b"tape"}
    stated = {
        "one.zip.sha256": digest(packed, "sha256"),
        "two.md5": lines(files={"two.zip": packed}),
        "MD5SUMS": lines(files={"film.mov": b"film", "/out/tape.wav": b"tape"}) + lines(start="e/"),
        "d.md5": lines(),
    }
    drop = folder(files | stated | below("d", FILES) | below("e", FILES))
    options = {"checksums": "auto", "unpack": unpack}
    items = run(ingest, store, drop, **options)
    assert sorted(store) == sorted([*files, "d", "e"])
    assert all(len(items[name].put.checksums) == 1 and not items[name].findings for name in store)
    assert {items[str(drop / name)].status for name in stated} == {"ignored"}
    others = {name: zip_of(io.BytesIO(), CUT).getvalue() for name in files}
    make_folder(drop, others | below("d", CUT) | below("e", CUT))
    again = run(ingest, store, drop, **options)
    assert {codes(again[name])[0][:2] for name in store} == {("checksum-mismatch", "error")}
    with pytest.raises(RefusedError, match=r"one\.zip\.sha256"):
        store.put(drop / "one.zip", ID, **options)
    # Without the option, all is stored that ever was.
    assert set(statuses(ingest, store, drop).values()) == {"stored"} and "d.md5" in store


def test_a_drop_folder_in_a_bucket(moto):
    store = moto.create()
    files = below("d", CUT | {"a.pdf.md5": A.encode()}) | {"f.bin": b"f", "f.bin.md5": A.encode()}
    for path, data in files.items():
        moto.client.put_object(Bucket=moto.bucket, Key=f"drop/{path}", Body=data)
    items = run(ingest, store, f"s3://{moto.bucket}/drop", checksums="auto")
    assert [codes(items[name])[0][2] for name in ("d", "f.bin")] == ["a.pdf", "f.bin"]
    assert not list(store)


def test_lists_in_archives_and_bags(local, folder):
    store, cut = local.create(), CUT | {"checksums.md5": lines().encode()}
    drop = folder(below("bag", as_bytes(bag(cut))) | below("sound", as_bytes(bag(FILES))))
    tar_of(drop / "wrapped.tar", cut, "gift")
    items = run(ingest, store, drop, unpack=True)
    assert codes(items["wrapped.tar"]) == [("checksum-mismatch", "warning", "a.pdf")]
    assert codes(items["bag"]) == [("checksum-mismatch", "warning", "data/a.pdf")]
    assert not items["sound"].findings and not items["sound"].put.checksums


def test_what_is_excluded_or_merged(local, folder):
    store, options = local.create(), {"checksums": "auto"}
    drop = folder(below("d", CUT | {"metadata/checksums.md5": lines()}))
    assert statuses(ingest, store, drop, exclude="metadata", **options) == {"d": "failed"}
    item = run(ingest, store, drop, exclude=["*.md5", "a.pdf"], **options)["d"]
    assert codes(item) == [("checksum-skipped", "note", "a.pdf")]
    assert list(contents(store, "d")) == ["scans/é b.tif"]
    rest = folder(below("d", {"a.pdf": FILES["a.pdf"], "checksums.md5": lines()}))
    assert statuses(ingest, store, rest, if_exists="merge", **options) == {"d": "stored"}


def test_a_list_that_is_named_auto(local, folder, tmp_path, monkeypatch):
    store, source = local.create(), folder(CUT)
    monkeypatch.chdir(tmp_path)
    Path("auto").write_text(lines(), encoding="utf-8")
    with pytest.raises(RefusedError, match="does not match auto"):
        store.put(source, ID, checksums="auto")


def test_a_transfer_that_has_lost_most_files_is_not_silent(local, folder):
    listed = lines(files=FILES | {"c": b"c", "d": b"d"})
    drop, root = folder({"d/a.pdf": "cut", "d/checksums.md5": listed}), local.create()
    assert "checksum-unused" in cli("ingest", drop, "-q", "--root", local.location).text
    assert list(root) == ["d"]


def test_odd_lists_beside_a_source(local, folder):
    store, both = local.create(), f"{A},{digest(b'', 'sha1')}"
    drop = folder(below("d", CUT) | below("e", CUT) | below("f", CUT) | {"a.pdf": "another"})
    stated = {"d.md5": both, "e_checksums.txt": lines(), "MD5SUMS": lines(start=f"{drop.name}/f/")}
    make_folder(drop, stated)
    found = statuses(ingest, store, drop, checksums="auto")
    assert [found[name] for name in ("d", "e", "f", "a.pdf")] == [
        "stored",
        "failed",
        "failed",
        "stored",
    ]


def test_sidecars_that_name_their_files_count_as_one_list(local, folder):
    files = {f"{name}.tif": name.encode() for name in "abc"}
    sidecars = {f"{path[0]}.md5": lines(files={path: data}) for path, data in files.items()}
    source, store = folder(files | sidecars), local.create()
    assert [(c.list, c.files) for c in store.put(source, ID, checksums="auto").checksums] == [
        ("*.md5", 3)
    ]
    (source / "b.tif").unlink()
    with pytest.raises(RefusedError, match="1 file missing"):
        store.put(source, ID, checksums="auto")


def test_an_excluded_list_counts_but_never_stands_in_the_way(local, folder):
    store, drop = local.create(), folder(below("d", FILES | {"checksums.md5": lines()}))
    packed = zip_of(io.BytesIO(), FILES | {"old.md5": noise(99)}).getvalue()
    make_folder(drop, {"z.zip": packed.replace(noise(99)[:9], b"123456789")})
    options = {"exclude": "*.md5", "trust_mtime": True, "unpack": True}
    assert statuses(ingest, store, drop, **options) == {"d": "stored", "z.zip": "stored"}
    make_folder(drop / "d", {"checksums.md5": lines(files=CUT)})
    assert codes(run(ingest, store, drop, **options)["d"])[0][0] == "checksum-mismatch"


def test_a_large_table_is_not_held_in_memory(local, folder):
    rows = "".join(f"record {number},{number:032x}\n" for number in range(400_000))
    store, drop = (
        local.create(),
        folder({"d/inventory.csv": rows, "d/hashes.csv": "1" * 20 * 2**20}),
    )
    tracemalloc.start()
    try:
        assert ingest(store, drop).ok
        assert tracemalloc.get_traced_memory()[1] < 16 * 2**20
    finally:
        tracemalloc.stop()
