"""`--reseal`, with bagit-python as the judge."""

from functools import partial
from itertools import count

import bagit
import pytest

from ocflstore import InvalidPackageError, RefusedError, Store
from ocflstore.root.version_tree import Content
from support.files import ID, cli, contents, make_folder
from support.packages import AIP_ID, aip, as_bytes, bag, tar_of, without
from support.steps import FINISHED, run_until

INFO = "Source-Organization: Café\r\nBag-Size: 1 GB\r\n"
PAYLOAD = {"a": "alpha", "d/b": "beta", "twin": "alpha"}
BAG = bag(PAYLOAD, INFO, "0.97", ["md5", "sha384"], {"meta/x": "1"})


@pytest.fixture
def judged(tmp_path):
    numbers = count()

    def judge(store, folder=""):
        store.get(ID, out := tmp_path / f"judged{next(numbers)}")
        assert bagit.Bag(str(out / folder)).is_valid() and store.check(ID, strict=True).valid
        return {p: data for p, data in contents(store).items() if "data/" in p}

    return judge


def test_adding_moving_and_removing(store, folder, judged):
    store.put(folder(BAG), ID)
    result = store.put(folder({"n é%": "new"}), ID, merge=True, prefix="data", reseal=True)
    assert (result.version, result.findings) == ("v2", ()) and len(judged(store)) == 4
    with store.edit(ID, reseal=True) as edit:
        edit.rename("data/d", "data/e")
        edit.remove("data/a")
        edit.add("data/twin", b"changed")
        edit.add("meta/y", b"2")
    assert (edit.result.version, edit.result.findings) == ("v3", ())
    assert judged(store) == {"data/e/b": b"beta", "data/n é%": b"new", "data/twin": b"changed"}
    info = contents(store)["bag-info.txt"].decode()
    assert info == "Source-Organization: Café\r\nBag-Size: 14 B\r\nPayload-Oxum: 14.3\n"
    again = store.put(b"new", ID, name="data/n é%", merge=True, reseal=True)
    assert not again.changed


def test_no_stored_payload_is_read(local, folder, monkeypatch, judged):
    store, read, chunks = local.create(), [], Content.verified
    store.put(folder(BAG), ID)
    monkeypatch.setattr(Content, "verified", lambda *given: read.append(given[2]) or chunks(*given))
    with store.edit(ID, reseal=True) as edit:
        edit.rename("data/d/b", "data/c")
        edit.add("data/new", b"1")
    assert read and not [path for path in read if path.startswith("data/")]
    judged(store)


def test_a_working_copy_is_put_back(local, folder, judged):
    store = local.create()
    store.put(folder(BAG), ID)
    changed = folder(without(BAG, "data/a") | {"data/d/b": "BETA!", "data/c": "1"})
    assert store.put(changed, ID, reseal=True, dry_run=True).modified == 6
    assert store.put(changed, ID, reseal=True).findings == ()
    assert judged(store) == {"data/c": b"1", "data/d/b": b"BETA!", "data/twin": b"alpha"}
    assert not store.put(changed, ID, reseal=True).changed
    local.assert_sound()


def test_damage_is_not_sealed_in(local, folder):
    store = local.create()
    store.put(folder(BAG | {"data/d/b": "BETA"}), ID, allow_invalid=True)
    with store.edit(ID, reseal=True) as edit:
        edit.rename("data/d/b", "data/c")
    assert "still-invalid" in [finding.code for finding in edit.result.findings]
    assert {f.path for f in store.check(ID).findings if f.severity == "error"} == {"data/c"}


def test_what_the_old_manifests_did_not_vouch_for_is_named(local, folder):
    faulty = BAG | {"data/stray": "1", "bag-info.txt": "Altered: yes\n" + BAG["bag-info.txt"]}
    bags = {"one": faulty, "two": BAG | {"data/d/b": "BETA"}}
    store = local.create()
    store.put(folder({f"{n}/{p}": d for n, files in bags.items() for p, d in files.items()}), ID)
    with store.edit(ID, reseal=True) as edit:
        edit.rename("two/data/d/b", "one/data/moved")
    assert [f.path for f in edit.result.findings if f.code == "newly-sealed"] == [
        f"one/{path}" for path in ("bag-info.txt", "data/moved", "data/stray")
    ]


def test_a_file_that_was_listed_before_it_came_must_match(local, folder, judged):
    store = local.create()
    holey = bag(PAYLOAD, tags={"fetch.txt": "http://example.org/b 4 data/d/b\n"})
    store.put(folder(without(holey, "data/d/b")), ID, allow_remote=True)
    with pytest.raises(InvalidPackageError, match="not as listed"):
        store.put(b"404!", ID, name="data/d/b", merge=True, reseal=True)
    assert store.put(b"beta", ID, name="data/d/b", merge=True, reseal=True).findings == ()
    edition = bag(PAYLOAD | {"new": "1"}, tags={})
    for damaged in (edition | {"data/new": "2"}, without(edition, "data/new")):
        with pytest.raises(InvalidPackageError, match="not as listed"):
            store.put(folder(damaged), ID, reseal=True)
    assert store.put(folder(edition), ID, reseal=True).version == "v3" and len(judged(store)) == 4


def test_a_new_file_does_not_take_a_damaged_one_s_digest(local, folder, judged):
    store = local.create()
    store.put(folder(BAG | {"data/d/b": ""}), ID, allow_invalid=True)
    store.put(b"", ID, name="data/empty", merge=True, reseal=True, allow_empty=True)
    with store.edit(ID, reseal=True) as edit:
        edit.remove("data/d/b")
    assert "data/empty" in judged(store)


def test_bags_below_a_folder_and_inside_a_bag(local, folder, judged):
    outer = bag({f"inner/{path}": data for path, data in BAG.items()}, tags={})
    store = local.create()
    store.put(folder(outer), ID, prefix="top")
    with store.edit(ID, reseal=True) as edit:
        edit.remove("top/data/inner/data/a")
    judged(store, "top")
    judged(store, "top/data/inner")


@pytest.mark.parametrize("encoding", ["UTF-16", "ISO-8859-1"])
def test_the_bag_keeps_its_encoding(local, folder, encoding):
    files = bag({"é": "1"}, "Contact-Name: Zoé\n")
    texts = {name: files[name].encode(encoding) for name in ("bag-info.txt", "manifest-sha256.txt")}
    store = local.create()
    store.put(
        folder(files | texts | {"bagit.txt": files["bagit.txt"].replace("UTF-8", encoding)}), ID
    )
    store.put(b"22", ID, name="data/50% ü\n", merge=True, reseal=True)
    assert store.check(ID, strict=True).valid
    assert "data/50%25 ü%0A\n" in contents(store)["manifest-sha256.txt"].decode(encoding)
    if encoding != "UTF-16":
        with pytest.raises(RefusedError, match="encoding"):
            store.put(b"1", ID, name="data/字", merge=True, reseal=True)


def test_files_held_elsewhere_stay_listed(local, folder):
    urls = {"fetch.txt": "http://example.org/a 5 data/a\nhttp://example.org/b - data/d/b\n"}
    store = local.create()
    store.put(folder(without(bag(PAYLOAD, tags=urls), "data/d/b")), ID, allow_remote=True)
    with store.edit(ID, reseal=True) as edit:
        edit.remove("data/a")
    files = contents(store)
    assert files["fetch.txt"] == b"http://example.org/b - data/d/b\n"
    assert b"Oxum: 9.2" in files["bag-info.txt"] and store.check(ID, allow_remote=True).valid


def test_a_package_inside_the_bag_is_not_resealed(local, folder):
    store = local.create()
    store.put(folder(bag(aip())))
    with store.edit(AIP_ID, reseal=True) as edit:
        edit.remove("data/representations/rep1/data/a.txt")
    assert [finding.code for finding in edit.result.findings] == ["CSIP79"]


def test_what_cannot_be_resealed(local, folder, tmp_path):
    store = local.create()
    unknown = {"manifest-whirl.txt": "".join(f"00  data/{path}\n" for path in PAYLOAD)}
    for source, cause in (
        (tar_of(tmp_path / "bag.tar", BAG, "bag"), "--unpack"),
        (folder(bag(PAYLOAD) | unknown), "algorithm is unknown"),
    ):
        head = store.put(source, ID).version
        with pytest.raises(RefusedError, match=cause):
            store.put(b"1", ID, name="data/new", merge=True, reseal=True)
        assert store.object(ID).head == head
    local.assert_sound()


@pytest.mark.slow
def test_the_commands(tmp_path, judged):
    make_folder(tmp_path / "bag", BAG)
    for words in (
        ["put", "bag", ID, "--init", "--preserve"],
        ["put", "-", ID, "--name", "data/n", "--merge", "--reseal"],
        ["mv", ID, "data/a", "data/z", "--reseal"],
        ["rm", ID, "data/twin", "--reseal"],
    ):
        assert cli("-r", "root", *words, cwd=tmp_path, stdin=b"1").errors == ""
    assert sorted(judged(Store.open(tmp_path / "root"))) == ["data/d/b", "data/n", "data/z"]


@pytest.mark.slow
@pytest.mark.long
def test_a_kill_at_every_step_leaves_a_valid_bag(tmp_path, folder):
    source, states = folder(BAG), set()
    for step in count(1):
        store = Store.create(tmp_path / f"root{step}", jobs=1)
        store.put(source, ID)
        reseal = partial(store.put, b"1", ID, name="data/n", merge=True, reseal=True)
        outcome = run_until(step, reseal)
        states.add(contents(store) == as_bytes(BAG))
        assert store.check(ID, strict=True).valid
        assert reseal().version == "v2" and next(store.validate([ID])).valid
        if outcome == FINISHED:
            break
    assert states == {True, False}
