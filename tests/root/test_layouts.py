import json
import os
import sys
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ocflstore_layouts as layouts
from ocflstore import LayoutError, ObjectNotFoundError, Store, UsageError
from support.files import ID, PROJECT, cli, cli_json, contents, make_folder

ODD = "..hor/rib:le-$id"
MD5 = {"digestAlgorithm": "md5", "tupleSize": 2, "numberOfTuples": 15}
NONE = {"tupleSize": 0, "numberOfTuples": 0}
SHA = "3c0ff4240c1e116dba14c7627f2319b58aa3d77606d0d90dfc6161608ac987d4"
ODD_SHA = "487326d8c2a3c0b885e23da1469b4d6671fd4e76978924b4443e9e3c316cda6d"
MD5_PATH = "ff/75/53/44/92/48/5e/ab/b3/9f/86/35/67/28/88/"
ODD_MD5_PATH = "08/31/97/66/fb/6c/29/35/dd/17/5b/94/26/77/17/"
ODD_ENCODED = "%2e%2ehor%2frib%3ale-%24id"
LONG = "abcdefghij" * 10
LONG_SHA = "5cc73e648fbcff136510e330871180922ddacf193b68fdeff855683a01464220"
SPACED = " ".join(["abcdefghij" * 2] * 13)
UUID = "6e8bc430-9c3a-11d9-9669-0800200c9a66"
REVERSED = {"tupleSize": 4, "numberOfTuples": 2, "reverseObjectRoot": True}
EDU = {"delimiter": "edu/"}
DRUID = {**EDU, "tupleSegmentSizes": [3, 4], "fullIdentifierAsObjectRoot": True}
CLEAN = {"numberOfFallbackTuples": 2}
UTF = {**CLEAN, "encodeUTF": True, "fallbackDigestAlgorithm": "sha512"}

VECTORS = [
    ("pairtree", {"encapsulation": 4}, ID, "ar/k+/12/34/5=/6/45=6"),
    ("pairtree", {}, ID, "ar/k+/12/34/5=/6/obj"),
    ("pairtree", {}, "ark:/13030/xt12t3", "ar/k+/=1/30/30/=x/t1/2t/3/obj"),
    ("pairtree", {}, "what-the-*@?#!^!?", "wh/at/-t/he/-^/2a/@^/3f/#!/^5/e!/^3/f/obj"),
    ("pairtree", {"encapsulation": 4}, "a.b", "a,/b/a,b"),
    ("pairtree", {"encapsulation": "4"}, "a,b", "a^/2c/b/^2cb"),
    ("pairtree", {"encapsulation": 4}, "ab", "ab/obj"),
    ("pairtree", {"encapsulation": "x.y"}, "é", "^c/3^/a9/x,y"),
    ("pairtree", {"encapsulation": "+"}, "a", "a/^2b"),
    ("0002", {}, "object-01", "object-01"),
    ("0002", {}, "..hor_rib:lé-$id", "..hor_rib:lé-$id"),
    ("0003", {}, "object-01", "3c0/ff4/240/object-01"),
    ("0003", {}, ODD, f"487/326/d8c/{ODD_ENCODED}"),
    ("0003", MD5, "object-01", MD5_PATH + "object-01"),
    ("0003", MD5, ODD, ODD_MD5_PATH + ODD_ENCODED),
    ("0003", NONE, "..Hor/rib:lè-$id", "%2e%2eHor%2frib%3al%c3%a8-%24id"),
    ("0003", NONE, LONG + "a", f"{LONG}-{LONG_SHA}"),
    ("0004", {}, "object-01", f"3c0/ff4/240/{SHA}"),
    ("0004", {}, ODD, f"487/326/d8c/{ODD_SHA}"),
    ("0004", {**MD5, "shortObjectRoot": True}, "object-01", MD5_PATH + "4e"),
    ("0004", {**MD5, "shortObjectRoot": "True"}, ODD, ODD_MD5_PATH + "e0"),
    ("0004", NONE, "object-01", SHA),
    ("0006", {"delimiter": ":"}, "namespace:12887296", "12887296"),
    ("0006", {"delimiter": ":"}, f"urn:uuid:{UUID}", UUID),
    ("0006", EDU, "https://institution.EDU/3448793", "3448793"),
    ("0006", EDU, "https://institution.edu/abc/edu/f8.05v", "f8.05v"),
    ("0007", REVERSED, "namespace:12887296", "6927/8821/12887296"),
    ("0007", REVERSED, f"urn:uuid:{UUID}", f"66a9/c002/{UUID}"),
    ("0007", REVERSED, "abc123", "321c/ba00/abc123"),
    ("0007", {**EDU, "zeroPadding": "right"}, "https://a.edu/3448793", "344/879/300/3448793"),
    ("0007", {**EDU, "zeroPadding": "right"}, "https://a.edu/b/edu/f8.05v", "f8./05v/000/f8.05v"),
    ("0010", {}, "druid:gh875jh5489", "gh/875/jh/5489"),
    ("0010", {}, "namespace:11887296672", "11/887/29/6672"),
    ("0010", {}, "urn:nbn:fi:111-0023815", "11/1-0/02/3815"),
    ("0010", {}, "abc123xyz89", "ab/c12/3x/yz89"),
    ("0010", DRUID, "https://institution.edu/3448793", "344/8793/3448793"),
    ("0010", {**DRUID, "tupleSegmentSizes": "3,4"}, "x.edu/abc/edu/f8a905v", "f8a/905v/f8a905v"),
    ("0011", CLEAN, "..hor_rib:lé-$id", "..hor_rib_lé-$id"),
    ("0011", CLEAN, "info:fedora/object-01", "info_fedora/object-01"),
    ("0011", CLEAN, '~ info:fedora/-obj#ec@t-"01 ', "info_fedora/obj_ec_t-_01"),
    ("0011", CLEAN, "/test/ ~/.../blah", "test/_../blah"),
    ("0011", CLEAN, "https://hdl.handle.net/X/bl ah", "https_/hdl.handle.net/X/bl ah"),
    ("0011", CLEAN, SPACED, "fallback/0/e/0eafabb38fa7f1583d1461afe980ebdc"),
    ("0011", UTF, "..hor_rib:lé-$id", "..hor_rib=u003Alé-$id"),
    ("0011", UTF, "object=u123a-01", "object=u003Du123a-01"),
    ("0011", UTF, "object=u13a-01", "object=u13a-01"),
    ("0011", UTF, "/test/ ~/.../blah", "test/=u0020~/=u002E../blah"),
    ("0011", UTF, '~ a:b/-c#"1 ', "=u007E=u0020a=u003Ab/-c=u0023=u00221=u0020"),
    ("0012", {}, ODD, f"487/326/d8c/{ODD_ENCODED}"),
    ("0012", {**MD5, "delimiters": ["/"]}, "object-01", MD5_PATH + "object-01"),
    (
        "0012",
        {**MD5, "delimiters": ["/"]},
        ODD,
        "5d/6e/4e/8c/b5/cd/0c/7a/8f/bf/65/c1/29/51/27/rib%3ale-%24id",
    ),
    ("0012", {**NONE, "delimiters": ["d"]}, "abcd", "abcd"),
    ("0012", {**NONE, "delimiters": "c,d"}, "abcd", "d"),
    ("0012", {**NONE, "delimiters": ["d"]}, "abcdd", "d"),
    ("0012", {**NONE, "delimiters": '["$$"]'}, "Bad$$..Hor", "%2e%2eHor"),
]


@pytest.mark.parametrize(("name", "options", "object_id", "path"), VECTORS)
def test_examples_hold_after_reopening(local, name, options, object_id, path):
    local.create(layout=name, layout_options=options).put(b"x", object_id, name="a")
    assert local.open().path(object_id) == path
    assert (local.location / path / "inventory.json").is_file()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pairtree", {"encapsulation": 2}),
        ("pairtree", {"encapsulation": "ob"}),
        ("pairtree", {"encapsulation": "long"}),
        ("pairtree", {"encapsulation": True}),
        ("pairtree", {"pairtree_prefix": "x"}),
        ("0002", {"anything": 1}),
        ("0003", {"tupleSize": 0}),
        ("0003", {"tupleSize": 33, "numberOfTuples": 1}),
        ("0003", {"digestAlgorithm": "crc"}),
        ("0004", {"tupleSize": 32, "numberOfTuples": 3}),
        ("0004", {"tupleSize": 32, "numberOfTuples": 2, "shortObjectRoot": True}),
        ("0004", {"tupleSize": 1.5}),
        ("0006", {}),
        ("0007", {"zeroPadding": "middle"}),
        ("0007", {"numberOfTuples": 0}),
        ("0010", {"tupleSegmentSizes": [2, 0]}),
        ("0011", {"numberOfFallbackTuples": 32}),
        ("0011", {"maxPathSegmentLen": 0}),
        ("0012", {"delimiters": [""]}),
        ("0099", {}),
    ],
)
def test_bad_parameters_make_no_root(local, name, options):
    with pytest.raises(UsageError):
        local.create(layout=name, layout_options=options)
    assert not local.location.exists()


@pytest.mark.parametrize(
    ("name", "object_id"),
    [
        *(("0002", text) for text in ("extensions", "..", ".", "ocfl_layout.json", "0=ocfl_1.1")),
        ("0002", "a/b"),
        ("0002", "x" * 256),
        ("0007", "ends:"),
        ("0007", "é"),
        ("0007", "a/b"),
        ("0010", "short"),
        ("0011", "extensions/x"),
        ("0011", "~"),
    ],
)
def test_unplaceable_identifiers_are_refused(place, name, object_id):
    store = place.create(layout=name)
    before = place.files()
    with pytest.raises(LayoutError):
        store.put(b"x", object_id, name="a")
    assert object_id not in store
    assert place.files() == before


identifiers = st.text(st.characters(codec="utf-8"), min_size=1, max_size=12) | st.text(
    "ob^j:+.,/=", min_size=1, max_size=6
)


@given(identifiers)
def test_cleaning_round_trips(identifier):
    cleaned = layouts.pairtree_clean(identifier)
    assert layouts.pairtree_unclean(cleaned) == identifier
    assert cleaned.isascii() and not set(cleaned) & set("/:. ")


@given(st.sets(identifiers, min_size=2, max_size=12), st.sampled_from([None, 3, 4, 9, "x.y"]))
def test_pairtree_roots_never_share_or_nest(ids, encapsulation):
    layout = layouts.Pairtree({"encapsulation": encapsulation})
    ids |= {identifier + ending for identifier in ids for ending in ("o", "ob", "obj")}
    for first, second in combinations(sorted(layout.path(i) + "/" for i in ids), 2):
        assert not second.startswith(first)


URL = "https://birkland.github.io/ocfl-rfc-demo/0001-pairtree-layout"


def test_pairtree_declaration(local):
    local.create(layout_options={"encapsulation": "é"})
    assert json.loads(local.files()["ocfl_layout.json"]) == {
        "extension": "NNNN-pairtree-storage-layout-encapsulated",
        "url": URL + "?encapsulation=%C3%A9",
        "description": "Pairtree layout",
    }
    assert "NNNN-pairtree-storage-layout-encapsulated.txt" in local.files()


@pytest.mark.parametrize("order", [("ab", "abob"), ("abob", "ab")])
def test_an_early_pairtree_root_works_and_refuses_nesting(place, order):
    place.create()
    early = {"url": URL + "?encapsulation=ob", "description": "Pairtree"}
    place.write("ocfl_layout.json", json.dumps(early).encode())
    store = place.open()
    store.put(b"x", order[0], name="a")
    with pytest.raises(LayoutError, match="other objects"):
        store.put(b"x", order[1], name="a")
    with pytest.raises(ObjectNotFoundError):
        store.purge(order[1])
    assert [f.code for f in list(store.validate())[-1].findings] == ["E070"]
    store.upgrade()
    assert all(result.valid for result in store.validate())
    assert list(place.open()) == [order[0]]
    place.assert_sound()


def test_colliding_identifiers_are_named(place):
    store = place.create(layout="0006", layout_options={"delimiter": ":"})
    store.put(b"1", "a:x", name="f")
    for action in (lambda: store.put(b"2", "b:x", name="f"), lambda: store.purge("b:x")):
        with pytest.raises(LayoutError, match=r"'b:x'.*'a:x'"):
            action()
    assert "b:x" not in store
    assert contents(store, "a:x") == {"f": b"1"}


@pytest.mark.parametrize(
    "declaration", [None, b'{"extension": "NNNN-pairtree-storage-layout", "description": ""}', b"{"]
)
def test_without_a_known_layout_objects_are_found_by_scanning(place, declaration):
    place.create(layout="0003").put(b"1", ID, name="f")
    place.write("ocfl_layout.json", declaration) if declaration else place.delete(
        "ocfl_layout.json"
    )
    store = place.open()
    assert list(store) == [ID]
    assert store.put(b"2", ID, name="f").version == "v2"
    assert contents(store) == {"f": b"2"}
    assert next(store.validate()).valid
    with pytest.raises(LayoutError, match="layout"):
        store.put(b"1", "new", name="f")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_configuration_saved_by_notepad_is_read(local, encoding):
    local.create(layout="0004", layout_options=NONE)
    path = "extensions/0004-hashed-n-tuple-storage-layout/config.json"
    local.write(path, local.files()[path].decode().replace("\n", "\r\n").encode(encoding))
    assert local.open().path("object-01") == SHA


@pytest.mark.parametrize("path", ["../out", "/abs", "a//b", "", "extensions/x", None, "a/\0"])
def test_the_store_distrusts_a_layout(local, monkeypatch, path):
    store = local.create()
    monkeypatch.setattr(layouts.Pairtree, "path", lambda self, object_id: path)
    with pytest.raises(LayoutError):
        store.put(b"x", ID, name="a")
    assert os.listdir(local.location.parent) == ["root"]


@pytest.mark.slow
def test_a_layout_from_another_package(tmp_path):
    """Installs the guide's example the way pip does: a module and its metadata on the path."""
    guide = (PROJECT / "docs" / "layouts.md").read_text()
    site = make_folder(
        tmp_path / "site",
        {
            "by_year.py": guide.split("```python\n")[1].split("```")[0],
            "by_year-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: by-year\nVersion: 1\n",
            "by_year-1.dist-info/entry_points.txt": (
                "[ocflstore.layouts]\nNNNN-by-year = by_year:ByYear\nbroken = nowhere:Nothing\n"
            ),
        },
    )
    env = {
        "PYTHONPATH": os.pathsep.join([str(site), *sys.path]),
        "OCFLSTORE_ROOT": str(tmp_path / "r"),
    }
    names = [line["name"] for line in cli_json("layouts", env=env)]
    assert len(names) == 10 and names[0] == "pairtree" and names[-1] == "NNNN-by-year"
    assert "failed to load" in cli("init", "--layout", "broken", env=env, expect=2).errors
    cli("init", "--layout", "NNNN-by-year", "--set", "separator=_", env=env)
    cli("put", "-", "2031_17", "--name", "a", env=env, stdin=b"x")
    assert (tmp_path / "r/2031/17/inventory.json").exists()
    assert contents(Store.open(tmp_path / "r"), "2031_17") == {"a": b"x"}
