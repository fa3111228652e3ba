"""What the journal tells an auditor, and what it never tells anyone."""

import gzip
import hashlib
import os
import sqlite3
import sys
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest
from lxml import etree

import ocflstore
from ocflstore import Store, UsageError, audit, events, repair, sync
from support.files import cli, cli_json, corpus, read_folder
from support.jobs import fill
from support.journals import concerns, counted, faults, forget_all, happened, journal_files

VOCABULARY = {
    "ingestion": "ing",
    "fixity check": "fix",
    "replication": "rep",
    "recovery": "rec",
    "validation": "val",
    "deletion": "del",
    "metadata modification": "mem",
}


def eventful(place, replica):
    store, other = fill(place.create(layout="0002"), versions=1), replica.create(layout="0002")
    assert audit(store).ok and sync(store, other).ok
    place.delete("b:2")
    assert not audit(store).ok
    assert repair(store, other).ok and audit(store).ok
    replica.delete("c:3")
    assert sync(store, other).ok
    return store, other


def test_every_check_loss_repair_and_copy_is_kept(place, replica, monkeypatch):
    monkeypatch.setenv("OCFLSTORE_USER", "Night shift")
    start = datetime.now(UTC).replace(microsecond=0)
    store, other = eventful(place, replica)
    here, there = str(place.location), str(replica.location)
    forget_all()
    for each in (store, other):
        assert happened(each, "loss") == {(here, "b:2"): 1, (there, "c:3"): 1}
        assert happened(each, "repair") == {(here, "b:2"): 1}
        assert happened(each, "copy") == {(there, "a:1"): 1, (there, "b:2"): 1, (there, "c:3"): 2}
        assert happened(each, "check") == counted(place, "check")
    assert counted(place, "check")[here, "a:1"] == 3
    for event in events(store, type=["check", "loss", "repair", "copy"]):
        assert (event.agent, event.release) == ("Night shift", ocflstore.__version__)
        assert start <= datetime.fromisoformat(event.time) <= datetime.now(UTC)
    story = [event.type for event in events(store, "b:2", type=["loss", "repair"])]
    assert story == ["loss", "repair"]
    (repaired,) = events(store, "b:2", type="repair")
    assert repaired.detail.endswith(f"from {there}") and repaired.outcome == "success"


def test_events_are_chosen_by_type_and_time(local, monkeypatch):
    store, now = fill(local.create(), ["a:1"], versions=1), time.time()
    for year in (2021, 2022, 2023):
        shift = datetime(year, 6, 1, tzinfo=UTC).timestamp() - now
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda shift=shift, real=time.time: real() + shift)
            assert audit(store).ok

    def years(**options):
        return [event.time[:4] for event in events(store, type="CHECK", **options)]

    first, second, _ = (event.time for event in events(store, type="check"))
    assert years(since="2022-01-01", until="2023-01-01") == ["2022"]
    assert years(since=first, until=second) == ["2021"]
    assert years(since=second) == ["2022", "2023"]
    with pytest.raises(UsageError, match="no type of event 'cheque'"):
        events(store, type="cheque")


@pytest.mark.slow
def test_premis_has_each_event_once_with_a_type_of_the_vocabulary(local, replica):
    store, _ = eventful(local, replica)
    store.rename("a:1", "e:5")
    store.purge("c:3")
    assert audit(store).ok and audit(store).ok
    document = etree.fromstring(cli("-r", local.location, "events", "--format", "premis").stdout)
    etree.XMLSchema(etree.parse(corpus("schemas", "premis-v3-0.xsd"))).assertValid(document)
    names = [each.text for each in document.iterfind("{*}event/*/{*}eventIdentifierValue")]
    assert len(set(names)) == len(names) == len(list(events(store)))
    address = "http://id.loc.gov/vocabulary/preservation/eventType/"
    types = {x.text: x.get("valueURI") for x in document.iterfind("{*}event/{*}eventType")}
    assert types == {label: address + code for label, code in VOCABULARY.items()}
    linked = {x.text for x in document.iterfind(".//{*}linkingAgentIdentifierValue")}
    assert linked == {x.text for x in document.iterfind(".//{*}agentIdentifierValue")}
    options = ("--type", "loss", "--type", "repair", "--until", "2999")
    found = cli_json("-r", local.location, "events", *options)
    assert sorted(line["type"] for line in found) == ["loss", "loss", "repair"]
    assert {line["copy"] for line in found} == {str(local.location), str(replica.location)}


def _texts_outside_the_objects(*places):
    for place in places:
        yield from map(gzip.decompress, journal_files(place).values())
    for name, data in read_folder(home := Path(os.environ["XDG_STATE_HOME"])).items():
        if name.endswith("audit.db"):
            with closing(sqlite3.connect(home / name)) as db:
                yield from (gzip.decompress(x) for (x,) in db.execute("SELECT data FROM journal"))
        if name.endswith("audit.db") or "-journal-" in name:
            yield data


@pytest.mark.parametrize("has_journal", [True, False])
def test_no_name_of_a_file_and_no_digest_of_content_is_kept(local, replica, has_journal, eager):
    store, other = local.create(layout="0002", journal=has_journal), replica.create()
    data = [b"one", b"two", b"three", b"wrong"]
    for number in range(3):
        store.put(data[number], "a:1", name=f"secret/secret{number}", merge=True, fixity=["md5"])
    assert audit(store).ok and sync(store, other).ok
    local.write("a:1/v1/content/secret/secret0", b"wrong")
    local.delete("a:1/v2/content/secret/secret1")
    strays = ["a:1/v3/content/secret3", "a:1/secret4", "a:1/v1/secret5", "secret6/secret7"]
    for path in strays:
        local.write(path, b"stray")
    assert faults(store).keys() == {"a:1", ""}
    forget_all() if has_journal else None
    named = {x.path for item in audit(store, max_time=0).failures for x in item.findings}
    assert "v1/content/secret/secret0" in named
    repair(store, other)
    for path in [*strays[:3], "secret6"]:
        if (local.location / path).exists():
            local.delete(path)
    store.erase("a:1", ["secret/secret0"], reason="secret reason")
    assert audit(store).ok and sync(store, other, apply_removals=True).ok and audit(other).ok
    text = b"".join(_texts_outside_the_objects(local, replica))
    assert b'"findings"' in text and b"erasure" in text and b"secret" not in text
    for algorithm in ("sha512", "sha256", "md5"):
        assert not any(hashlib.new(algorithm, x).hexdigest()[:8].encode() in text for x in data)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have only Unicode names")
def test_odd_names_of_roots_and_users_do_not_damage_the_journal(local, tmp_path, monkeypatch):
    store = fill(local.create(layout="0002"), versions=1)
    other = Store.create(tmp_path / os.fsdecode(b"r\xff\n"))
    assert audit(store).ok and sync(store, other).ok
    local.delete("b:2")
    assert repair(store, other).ok
    monkeypatch.setenv("OCFLSTORE_USER", os.fsdecode(b"\xff"))
    monkeypatch.setenv("OCFLSTORE_ADDRESS", "no address")
    assert audit(store).ok
    forget_all()
    assert concerns(store) == set() and sum(happened(store, "repair").values()) == 1


def test_deposits_are_current_without_an_earlier_question(local):
    store = local.create()
    store.put(b"1", "a:1", name="a")
    assert [(event.type, event.id) for event in events(store)] == [("deposit", "a:1")]
    store.rename("a:1", "b:2")
    assert [event.id for event in events(store, type="deposit")] == ["b:2"]
    store.put(b"2", "b:2", name="a")
    assert len(list(events(store, "b:2", type="deposit"))) == 2
