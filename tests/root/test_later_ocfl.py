"""Objects and roots that declare an OCFL after 1.1 are not called corrupt, and are not changed."""

import hashlib

import pytest

from ocflstore import CorruptObjectError, RefusedError, Store, audit, ingest, migrate, repair, sync
from support.files import ID, cli, contents

LATER = "a later OCFL than this release knows"


def make_later(place, path, how, spec="2.0"):
    place.write(f"{path}/0=ocfl_object_{spec}", f"ocfl_object_{spec}\n".encode())
    if how != "both declarations":
        place.delete(f"{path}/0=ocfl_object_1.1")
    if how == "with its type":
        data = place.all_files()[f"{path}/inventory.json"].replace(b"/1.1/", f"/{spec}/".encode())
        place.write(f"{path}/inventory.json", data)
        sidecar = f"{hashlib.sha512(data).hexdigest()}  inventory.json\n"
        place.write(f"{path}/inventory.json.sha512", sidecar.encode())
    elif how == "in another form":
        for folder in (path, f"{path}/v1", f"{path}/v2"):
            place.delete(f"{folder}/inventory.json")


@pytest.fixture(params=["local", "moto"])
def roots(request, tmp_path):
    place = request.getfixturevalue(request.param)
    store, replica = place.create(), Store.create(tmp_path / "replica")
    for object_id, data in ((ID, b"1"), (ID, b"2"), ("other", b"3")):
        store.put(data, object_id, name="a")
    assert sync(store, replica).ok
    replica.put(b"4", ID, name="a")
    return place, store.path(ID), replica


def said(action):
    """All the words of a failure, be it raised or returned."""
    try:
        result = action()
    except RefusedError as error:
        return str(error)
    return str(getattr(result, "failures", result))


def writes(store, replica):
    return {
        "put": lambda: store.put(b"5", ID, name="a"),
        "draft": lambda: store.put(b"5", ID, name="a", draft=True),
        "purge": lambda: store.purge(ID),
        "rename": lambda: store.rename(ID, "new"),
        "rollback": lambda: store.rollback(ID, "v1"),
        "erase": lambda: store.erase(ID, ["a"], reason="asked"),
        "upgrade": lambda: list(store.upgrade([ID])),
        "recover": store.recover,
        "migrate": lambda: migrate(store, "0004"),
        "sync": lambda: sync(replica, store),
        "repair": lambda: repair(store, replica),
        "named repair": lambda: repair(store, replica, [ID], reconcile=True),
    }


@pytest.mark.parametrize("how", ["with its type", "alone", "in another form", "both declarations"])
def test_a_later_object_is_named_and_left_alone(roots, tmp_path, how):
    place, path, replica = roots
    make_later(place, path, how, "1.10" if how == "alone" else "2.0")
    store, before = place.open(), place.files()
    actions = writes(store, replica)
    if how != "both declarations":
        actions |= {
            "get": lambda: store.get(ID, tmp_path / "out"),
            "thaw": lambda: store.thaw(ID),
            "validate": lambda: list(store.validate()),
            "named validate": lambda: list(store.validate([ID])),
            "audit": lambda: audit(store),
            "sync from it": lambda: sync(store, Store.create(tmp_path / "third")),
        }
    if how in ("with its type", "in another form"):
        actions |= {"object": lambda: store.object(ID), "find": lambda: list(store.find("a"))}
    for name, action in actions.items():
        words = said(action)
        assert LATER in words and "corrupt" not in words, name
    assert place.files() == before
    assert store.put(b"5", "new", name="a").changed and contents(store, "other") == {"a": b"3"}


def test_what_the_commands_say(local, tmp_path):
    store = local.create()
    store.put(b"1", ID, name="a")
    make_later(local, store.path(ID), "with its type")
    assert f"{ID}: not checked" in cli("-r", local.location, "validate", ID, expect=1).text
    assert audit(store, report=tmp_path / "page.html").counts == {"unchecked": 1}
    assert LATER in (tmp_path / "page.html").read_text()
    assert list(store) == [ID]
    assert LATER in cli("-r", local.location / store.path(ID), "ls", ID, expect=1).errors


def test_a_flipped_bit_in_the_type_is_still_damage(local):
    store = local.create()
    store.put(b"1", ID, name="a")
    file = local.location / store.path(ID) / "inventory.json"
    file.write_bytes(file.read_bytes().replace(b"/1.1/", b"/3.1/"))
    with pytest.raises(CorruptObjectError):
        store.object(ID)
    store.recover()
    local.assert_sound()


def test_a_later_root_takes_no_write(roots, folder):
    place, _, replica = roots
    place.write("0=ocfl_2.0", b"ocfl_2.0\n")
    store, before = place.open(), place.all_files()
    for name, action in writes(store, replica).items():
        assert LATER in said(action), name
    assert place.all_files() == before and contents(store) == {"a": b"2"}
    assert LATER in said(lambda: ingest(store, folder({"y/a": b"5", "z/a": b"6"})))
    assert place.all_files() == before
    place.delete("0=ocfl_1.1")
    for undeclared in (False, True):
        with pytest.raises(RefusedError, match=LATER):
            place.open(allow_undeclared=undeclared)
    with pytest.raises(RefusedError, match=LATER):
        place.create(exist_ok=True)


def test_a_lost_declaration_is_not_guessed_over_a_later_object(local):
    store = local.create()
    for object_id in ("a", "z"):
        store.put(b"1", object_id, name="a")
    make_later(local, store.path("z"), "with its type")
    local.delete("0=ocfl_1.1")
    with pytest.raises(RefusedError, match=LATER):
        local.open(allow_undeclared=True).recover()
    assert "0=ocfl_1.1" not in local.tops()
