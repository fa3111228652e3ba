"""What new users try first."""

import io
from datetime import date
from pathlib import Path

import pytest

from ocflstore import Store, UsageError, validate_object
from support.files import ID, cli, contents


def test_pathlib_paths_and_dates(local):
    store = local.create()
    store.put(b"1", ID, name="a", prefix=Path("x/y"), created=date(2020, 1, 2))
    with store.edit(ID) as edit:
        edit.add(Path("p/q"), b"2")
        edit.rename(Path("p/q"), Path("r"))
        edit.remove(Path("x"))
        edit.revert(1, Path("x/y"))
    assert contents(store) == {"r": b"2", "x/y/a": b"1"}
    assert store.object(ID).read(Path("r")) == b"2"
    assert store.object(ID).log(Path("x"))[0].created.startswith("2020-01-02T00:00:00")


def test_wrong_calls_say_what_is_right(local):
    store = local.create()
    store.put(b"1", ID, name="a")
    for advice, call in {
        "Store.open": lambda: Store(local.location),
        "binary stream": lambda: store.get(ID, io.StringIO()),
        "must be text": lambda: store.object(ID).read(b"a"),
        "a storage root": lambda: validate_object(local.location),
    }.items():
        with pytest.raises(UsageError, match=advice):
            call()


def test_fixity_that_an_unchanged_source_cannot_gain_is_mentioned(local):
    store = local.create()
    store.put(b"1", ID, name="a", fixity=["sha1"])
    (finding,) = store.put(b"1", ID, name="a", fixity=["md5", "sha1"]).findings
    assert "no md5 was recorded" in finding.message


def test_help_lists_no_argument_as_an_option():
    assert cli("get", "--help").text.partition("Options:")[2].split()[0] == "--version"
