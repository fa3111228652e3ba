"""`get --as`: parts, differences and families of AIPs, and bags that other tools must read."""

import io
from functools import partial
from itertools import count

import bagit
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ocflstore import ConflictError, RefusedError, Store, UsageError, check_package
from support.files import ID, cli_json, contents, noise, read_folder
from support.packages import AIP_ID, AIP_NAME, aip, as_bytes, bag, relatives, tar_of
from support.steps import FINISHED, run_until

DATA = {f"{number}-é{'x' * 90 * (number % 2)}.bin": noise(9000, number) for number in range(9)}
FIRST = aip({"rep1": DATA, "rep2": {"a": "1"}}) | {"state.json": "{}"}
SECOND = aip({"rep1": dict(list(DATA.items())[1:]) | {"new": "2"}}) | {"state.json": "{}"}


def files_in(folder):
    return sorted(folder.iterdir())


@pytest.mark.parametrize("form", ["tar", "zip"])
@pytest.mark.parametrize("stored_as", ["folder", "tar", "bag"])
def test_parts_come_back_as_the_same_state(local, folder, tmp_path, form, stored_as):
    store, out = local.create(), tmp_path / "out"
    whole = tar_of(tmp_path / f"{AIP_NAME}.tar", FIRST, AIP_NAME)
    store.put({"tar": whole, "bag": folder(bag(FIRST)), "folder": folder(FIRST)}[stored_as])
    result = store.get(AIP_ID, out, kind="eark", split=30_000, format=form)
    assert [path.name for path in files_in(out)] == list(result.containers)
    assert result.containers[1] == f"{AIP_NAME}_v1_b2.{form}" and result.files == len(FIRST)
    assert all(path.stat().st_size <= 30_000 for path in files_in(out))
    store.put(out, ID, unpack=True)
    assert contents(store) == as_bytes(FIRST)
    assert not check_package(files_in(out)[:-1] if form == "zip" else files_in(out)[1:]).valid


@settings(max_examples=12, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.integers(11_000, 40_000), st.sampled_from(["tar", "zip"]))
def test_no_part_is_over_the_size(tmp_path_factory, most, form):
    top = tmp_path_factory.mktemp("parts")
    store = Store.create(top / "root")
    store.put(tar_of(top / "a.tar", FIRST, "top"), unpack=True)
    try:
        store.get(AIP_ID, top / "out", kind="eark", split=most, format=form)
    except RefusedError as error:
        assert int(str(error).split()[-1]) > most and not (top / "out").exists()
    else:
        assert max(path.stat().st_size for path in files_in(top / "out")) <= most


@pytest.mark.parametrize("split", [None, 15_000])
def test_a_difference_comes_back_as_the_same_state(store, folder, tmp_path, split):
    for files in (FIRST, SECOND):
        store.put(folder(files))
    store.get(AIP_ID, tmp_path / "base", kind="eark", version=1, numbered=True)
    result = store.get(AIP_ID, tmp_path / "more", kind="eark", since=1, split=split)
    base, more = files_in(tmp_path / "base"), files_in(tmp_path / "more")
    assert more[0].name == f"{AIP_NAME}_v1{'_b1' * bool(split)}_d1.tar" and result.files == 3
    assert [finding.code for finding in result.findings] == ["needs-prune"]
    store.put(base + more, "together", unpack=True, prune=True)
    for name, prune in (("pruned", True), ("kept", False)):
        store.put(base[0], name, unpack=True)
        store.put(more if split else more[0], name, unpack=True, merge=True, prune=prune)
    assert contents(store, "together") == contents(store, "pruned") == as_bytes(SECOND)
    assert contents(store, "kept") == as_bytes(FIRST | SECOND)


def test_a_file_that_mets_stops_listing_can_stay(local, folder, tmp_path):
    store, states = local.create(), [FIRST, FIRST | SECOND]
    for files in states:
        store.put(folder(files))
    store.get(AIP_ID, tmp_path / "a_d1.tar", kind="eark", since=1)
    store.put(folder(FIRST), ID)
    store.put(tmp_path / "a_d1.tar", ID, unpack=True, merge=True, prune=True)
    assert contents(store) == as_bytes(states[1])


def test_awkward_changes_come_back(local, folder, tmp_path):
    double = b"\x00\x05\x16\x07 as macOS writes it"
    states = [aip({"r": {"a": "1"}}), aip({"r": {"a/._b": double, "a/b": "2"}}) | {"._z": double}]
    states[1] |= {"z": "3"}
    store = local.create()
    for files in states:
        store.put(folder(files))
    store.put(folder(states[0]), ID)
    store.get(AIP_ID, tmp_path / "more", kind="eark", since=1, split=6000)
    store.put(tmp_path / "more", ID, unpack=True, merge=True, prune=True)
    assert contents(store) == as_bytes(states[1])
    other = tar_of(tmp_path / "other_d1.tar", aip(objid="other"), "other")
    with pytest.raises(RefusedError, match="OBJID"):
        store.put(other, ID, unpack=True, merge=True, prune=True)


def test_a_gap_between_parts_is_noticed(local, folder, tmp_path):
    store = local.create()
    store.put(folder(aip() | {f"z{number}": noise(20_000, number) for number in range(3)}))
    store.get(AIP_ID, tmp_path / "out", kind="eark", split=25_000)
    files_in(tmp_path / "out")[-2].unlink()
    assert "part-missing" in {finding.code for finding in check_package(tmp_path / "out").findings}


def test_what_a_difference_cannot_say_or_do(local, folder, tmp_path):
    store = local.create()
    store.put(folder(FIRST))
    with store.edit(AIP_ID) as edit:
        edit.remove("state.json")
    with pytest.raises(RefusedError, match=r"cannot remove 'state\.json'"):
        store.get(AIP_ID, tmp_path / "out", kind="eark", since=1)
    unreadable = tar_of(tmp_path / "a_d1.tar", {"METS.xml": FIRST["METS.xml"][:-9]}, "a")
    with pytest.raises(RefusedError, match="cannot be read"):
        store.put(unreadable, AIP_ID, unpack=True, merge=True, prune=True, allow_invalid=True)
    for options in (
        {"since": 2},
        {"since": 1, "children": True},
        {"split": 10**6, "format": "dir"},
        {"split": 10**6, "kind": "bagit"},
        {"bagit_version": "0.97"},
    ):
        with pytest.raises(UsageError):
            store.get(AIP_ID, tmp_path / "out", **({"kind": "eark"} | options))
    with pytest.raises(UsageError, match="folder"):
        store.get(AIP_ID, io.BytesIO(), kind="eark", split=10**6)
    assert store.object(AIP_ID).head == "v2" and not (tmp_path / "out").exists()


def test_two_versions_in_one_folder(local, folder, tmp_path):
    store, get = local.create(), {"dest": f"{tmp_path}/out/", "kind": "eark", "format": "tar"}
    for files in (FIRST, SECOND):
        store.put(folder(files))
    store.get(AIP_ID, version=1, **get)
    with pytest.raises(ConflictError, match="--numbered"):
        store.get(AIP_ID, **get)
    assert store.get(AIP_ID, numbered=True, **get).destination.endswith(f"{AIP_NAME}_v2.tar")


def _family(store, folder):
    members = {
        "urn:uuid:p": ("c", "urn:uuid:d", "gone"),
        "urn:uuid:c": ("e", "p"),
        "d": (),
        "e": (),
    }
    states = {}
    for name, children in members.items():
        states[name] = aip(objid=name, more=relatives("child AIPs", *children, "plain"))
        store.put(folder(states[name]))
    store.put(b"1", "plain", name="a")
    return {name.replace(":", "+"): as_bytes(files) for name, files in states.items()}


def test_a_parent_comes_with_all_its_descendants(store, folder, tmp_path):
    states = _family(store, folder)
    result = store.get("urn:uuid:p", tmp_path / "out", kind="eark", children=True)
    assert {path.name: read_folder(path) for path in files_in(tmp_path / "out")} == states
    assert result.missing == ("gone", "plain")
    assert [finding.code for finding in result.findings] == ["child-missing"] * 2


def test_with_strict_a_missing_child_is_a_failure(local, folder, tmp_path):
    _family(store := local.create(), folder)
    command = ("-r", local.location, "get", "urn:uuid:p", tmp_path / "out", "--as", "eark")
    (line,) = cli_json(*command, "--children", "--strict", expect=1)
    assert [finding["code"] for finding in line["findings"]] == ["child-missing"] * 2
    assert not (tmp_path / "out").exists()
    assert store.get("d", tmp_path / "out", kind="eark", numbered=True, strict=True).files


def test_with_strict_a_broken_package_is_not_delivered(local, folder, tmp_path):
    store = local.create()
    store.put(folder(bag({"a": "1"}) | {"data/a": "2"}), ID, allow_invalid=True)
    with pytest.raises(RefusedError, match="nothing was written"):
        store.get(ID, tmp_path / "out", kind="bagit", strict=True)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("option", [{"split": 30_000}, {"since": 1}, {"children": True}])
def test_paths_may_be_an_iterator(local, folder, tmp_path, option):
    store = local.create()
    for files in (FIRST, SECOND):
        store.put(folder({f"{top}/{p}": data for top in "ab" for p, data in files.items()}), ID)
    for form in (list, iter):
        chosen = {"paths": form(["a"]), "exclude": form(["state.json"])}
        store.get(ID, tmp_path / form.__name__, kind="eark", **chosen, **option)
    assert read_folder(tmp_path / "iter") == read_folder(tmp_path / "list") != {}


def test_containers_go_to_a_bucket(moto, local, folder):
    states = _family(local.create(), folder)
    (result,) = cli_json(
        *("-r", local.location, "get", "urn:uuid:p", moto.location, "--as", "eark"),
        *("--children", "--split", "1MB"),
    )
    assert sorted(result["containers"]) == sorted(moto.paths())
    assert sorted(moto.paths()) == sorted(f"{name}_v1_b1.tar" for name in states)


@pytest.mark.slow
@pytest.mark.long
def test_a_killed_get_leaves_only_whole_parts(local, folder, tmp_path):
    store = local.create(jobs=1)
    store.put(folder(FIRST))
    get = partial(store.get, AIP_ID, kind="eark", split=60_000)
    get(tmp_path / "whole")
    whole = read_folder(tmp_path / "whole")
    for step in count(1):
        out = tmp_path / f"out{step}"
        if run_until(step, partial(get, out)) == FINISHED:
            break
        assert all(path.read_bytes() == whole[path.name] for path in out.glob("*.tar"))
        get(out, overwrite=True)
        assert read_folder(out) == whole
    assert step > 8


@pytest.mark.parametrize("version", [None, "0.97"])
@pytest.mark.parametrize("name", ["plain é", "50%.txt", "a%0Ab", "ends ", "a\u2028b", "a\nb"])
def test_a_warning_comes_just_when_bagit_python_rejects_the_bag(local, tmp_path, name, version):
    store = local.create()
    store.put(b"1", ID, name=name)
    result = store.get(ID, tmp_path / "bag", kind="bagit", bagit_version=version)
    try:
        is_accepted = bagit.Bag(str(tmp_path / "bag")).is_valid()
    except bagit.BagError:
        is_accepted = False
    assert [finding.code for finding in result.findings] == ["bag-name"] * (not is_accepted)
    assert check_package(tmp_path / "bag", strict=True).valid
