"""`status --cached` remembers its answer, but never for longer than that is true."""

import os
import shutil
import time
from pathlib import Path

import pytest

from ocflstore import Store, audit, status, sync
from ocflstore.catalogue.history.history import SCAN
from ocflstore.catalogue.history.journal import Journal
from ocflstore.health import status as module
from ocflstore.journal.lines import LineType
from ocflstore.store.store import context_of

DAY = 86400


class Archive:
    """A root and a replica, both audited. `ask` holds each answer against a fresh one."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.worked_out, self.ahead = folder, 0, 0.0
        assess, now = module.assess, time.time

        def counting(*arguments):
            self.worked_out += 1
            return assess(*arguments)

        monkeypatch.setattr(module, "assess", counting)
        monkeypatch.setattr(time, "time", lambda: now() + self.ahead)
        monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "cache"))
        monkeypatch.setenv("OCFLSTORE_CONFIG", str(folder / "config.toml"))
        self.set_policy("")
        self.store = Store.create(folder / "root", layout="0002")
        self.replica = Store.create(folder / "replica", layout="0002")
        for name in "ab":
            self.store.put(b"1", name, name="secret-name")
        assert sync(self.store, self.replica).ok and audit(self.store).ok and audit(self.replica).ok
        status(Store.open("@main"))

    def set_policy(self, text):
        roots = '[roots.copy]\nurl = "replica"\n[roots.main]\nurl = "root"\nreplicas = ["copy"]\n'
        (self.folder / "config.toml").write_text(f"{roots}[roots.main.policy]\n{text}")

    def memories(self):
        return list((self.folder / "cache").rglob("*-status-*"))

    def cached(self, **question):
        return status(Store.open("@main"), cached=True, **question)

    def ask(self, **question):
        found = self.cached(**question)
        for file in self.memories():
            file.unlink()
        assert found == self.cached(**question)
        return found

    def is_remembered(self, **question):
        before = self.worked_out
        self.cached(**question)
        return self.worked_out == before


@pytest.fixture
def archive(tmp_path, monkeypatch):
    archive = Archive(tmp_path, monkeypatch)
    assert archive.cached().verdict == "good" and archive.is_remembered()
    return archive


def codes(found):
    return {concern.code for concern in found.concerns}


def test_a_remembered_answer_is_the_whole_answer(archive):
    archive.store.put(b"1", "c", name="secret-name")
    walked = status(Store.open("@main"))
    assert codes(walked) == {"too-few-copies", "behind", "unchecked"}
    assert archive.cached() == walked and archive.is_remembered()
    assert repr(archive.cached()) == repr(walked)
    assert b"secret-name" not in archive.memories()[0].read_bytes()


def test_each_question_has_its_own_answer(archive):
    assert archive.cached(min_copies=3).below == 2
    assert archive.cached(replicas=[]).copies == ()
    assert archive.cached(replicas=iter([archive.replica])).copies[0].current == 2
    assert status(archive.store, "a", cached=True).objects == 1
    assert archive.is_remembered() and archive.cached().below == 0


def test_good_ends_with_its_evidence(archive):
    archive.ahead = DAY - 60
    assert archive.is_remembered()
    archive.ahead = DAY + 60
    assert archive.ask().checks.by_age["1 to 7 days"] == 2
    archive.set_policy('check_every = "3d"')
    archive.ahead = 3 * DAY - 60
    assert archive.ask().verdict == "good" and archive.is_remembered()
    archive.ahead = 3 * DAY + 60
    assert codes(archive.ask()) == {"unchecked"}
    archive.set_policy("")
    assert archive.ask().verdict == "good"


def test_good_ends_with_the_last_walk(archive):
    archive.set_policy('check_every = "3d"')
    archive.ahead = 2.5 * DAY
    assert audit(archive.store, scan=False).ok and audit(archive.replica).ok
    assert archive.ask().verdict == "good" and archive.is_remembered()
    archive.ahead = 3 * DAY + 60
    assert codes(archive.ask()) == {"unscanned"}


def test_good_ends_with_the_last_reading_of_cold_files(archive):
    with Journal(context_of(archive.store).root) as journal:
        rows, now = journal.history.due(float("inf")), time.time()
        cold = {"checked": now, "is_cold": True, "read": now - 90 * DAY + 600}
        journal.history.note_checked(row._replace(**cold) for row in rows)
    assert archive.ask().verdict == "good" and archive.is_remembered()
    archive.ahead = 660
    assert codes(archive.ask()) == {"cold"}


def test_a_clock_that_is_set_back_and_runs_on(archive):
    archive.ahead = -3600
    assert archive.ask().checks.never == 2 and archive.is_remembered()
    archive.ahead = -200
    assert archive.ask().checks.never == 0


def fails_an_audit(name):
    def change(archive):
        (archive.folder / name / "a/v1/content/secret-name").write_bytes(b"2")
        assert not audit(Store.open(archive.folder / name)).ok

    return change


def fails_an_audit_on_another_machine(archive):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(archive.folder / "elsewhere"))
        fails_an_audit("replica")(archive)


def has_a_failure_that_is_not_yet_saved(archive):
    with Journal(context_of(archive.store).root) as journal:
        journal.history.write(LineType.RUN, SCAN, findings=[{"code": "E070"}])


def loses_its_journal(archive):
    for file in (archive.folder / "root").glob("ocflstore-journal-*"):
        file.unlink()


def walks_after_a_loss(archive):
    shutil.rmtree(archive.folder / "root/a")
    list(archive.store.summaries())


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(fails_an_audit("root"), id="damage in the root"),
        pytest.param(fails_an_audit("replica"), id="damage in the replica"),
        fails_an_audit_on_another_machine,
        has_a_failure_that_is_not_yet_saved,
        loses_its_journal,
        walks_after_a_loss,
        pytest.param(lambda x: x.store.purge("a", reason="court order"), id="a takedown"),
        pytest.param(lambda x: (x.folder / "replica").rename(x.folder / "x"), id="unreachable"),
        pytest.param(lambda x: x.set_policy("min_copies = 3"), id="a stricter policy"),
    ],
)
def test_a_change_is_seen_at_once(archive, change):
    change(archive)
    assert archive.ask().verdict == "attention"


def test_a_sync_is_seen_at_once(archive):
    archive.store.put(b"2", "a", name="secret-name")
    assert audit(archive.store).ok and sync(archive.store, archive.replica).ok
    assert codes(archive.ask()) == {"unchecked"}


def test_a_change_while_it_is_worked_out_is_not_missed(archive, monkeypatch):
    def overtaken(*arguments):
        found = assess(*arguments)
        monkeypatch.setattr(module, "assess", assess)
        fails_an_audit("root")(archive)
        return found

    assess = module.assess
    monkeypatch.setattr(module, "assess", overtaken)
    assert archive.cached(min_copies=1).verdict == "good"
    assert archive.cached(min_copies=1).verdict == "attention"


def test_the_name_of_a_stray_file_is_not_kept(archive):
    (archive.folder / "root/a/secret-stray").write_bytes(b"1")
    assert not audit(archive.store).ok
    assert "secret-stray" in repr(archive.cached()) and not archive.is_remembered()
    assert not any(b"secret" in file.read_bytes() for file in archive.memories())


def test_a_damaged_or_unwritable_memory_costs_only_time(archive):
    (file,), right = archive.memories(), archive.cached()
    whole = file.read_bytes()
    for data in (b"", whole[:-9], whole.replace(b'"good"', b'"due"')):
        file.write_bytes(data)
        assert archive.cached() == right
    file.unlink()
    file.mkdir()
    assert archive.cached() == right


def test_nothing_is_kept_while_a_coarse_clock_could_hide_a_write(archive):
    for file in Path(archive.folder / "cache").rglob("*.db"):
        os.utime(file, (int(time.time()),) * 2)
    assert archive.cached().verdict == "good" and not archive.is_remembered()
