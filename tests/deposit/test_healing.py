"""A deposit looks at the stored content that it reuses, and at what it has staged."""

import io
import itertools
import os
import shutil
import tarfile

import pytest

from ocflstore import CorruptObjectError, RefusedError, StorageError, Store, ingest
from support.files import ID, MIB, cli, cli_json, contents, make_folder, noise, read_folder
from support.jobs import run
from support.mishaps import bad_sector
from support.steps import FINISHED, run_until
from support.wire import Dead, Wire

FILES = {"a": b"alpha", "b": b"beta", "big": noise(2 * MIB + 5), "sub/c": b"gamma"}


def harm(place, store, name, how, object_id=ID, files=FILES):
    path, data = f"{store.path(object_id)}/v1/content/{name}", files[name]
    if how == "lose":
        place.delete(path)
    else:
        place.write(path, {"cut": data[:-1], "grow": data + b"!", "flip": data[:-1] + b"?"}[how])


def paths_with(code, result):
    return [finding.path for finding in result.findings if finding.code == code]


@pytest.mark.parametrize("how", ["lose", "cut", "grow", "flip"])
@pytest.mark.parametrize("more", [{}, {"new": b"new"}])
def test_a_put_heals_from_its_source(place, store, folder, how, more):
    store.put(folder(FILES), ID)
    for name in ("b", "big"):
        harm(place, store, name, how)
    source, damaged = folder(FILES | more), place.files()
    assert store.put(source, ID, verify=True, dry_run=True).healed == 2
    assert place.files() == damaged
    result = store.put(source, ID, verify=True if how == "flip" else None)
    assert (result.healed, result.changed) == (2, bool(more))
    assert paths_with("healed", result) == ["b", "big"] and contents(store) == FILES | more


def test_the_result_says_when_stored_files_were_not_read(place, folder):
    store = place.create()
    source = folder(FILES)
    assert store.put(source, ID).verified
    harm(place, store, "big", "flip")
    result = store.put(source, ID, verify=False)
    assert (result.healed, result.verified) == (0, False)
    is_remote = str(place.location).startswith(("s3:", "az:"))
    result = store.put(source, ID)
    assert (result.healed, result.verified) == ((0, False) if is_remote else (1, True))


def as_tar(files):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w:gz", compresslevel=1) as tar:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content))
    return data.getvalue()


@pytest.mark.parametrize("way", ["stream", "same stream", "edit", "renamed", "tar"])
@pytest.mark.parametrize("how", ["lose", "flip"])
@pytest.mark.slow
def test_every_kind_of_source_heals(place, store, folder, way, how):
    store.put(folder(FILES), ID)
    harm(place, store, "big", how)
    if "stream" in way:
        name = "big" if way == "same stream" else "deep/copy"
        result = store.put(io.BytesIO(FILES["big"]), ID, name=name, merge=True, verify=True)
    elif way == "edit":
        with store.edit(ID, verify=True) as edit:
            edit.add("copy", FILES["big"])
        result = edit.result
    elif way == "tar":
        result = store.put(as_tar(FILES), ID, unpack=True, verify=True)
    else:
        result = store.put(folder(FILES), ID, prefix="below", verify=True)
    assert result.healed == 1 and contents(store, version=1) == FILES


def test_thousands_of_small_files_are_compared(local, folder):
    files = {f"d{n // 100}/{n}": b"%05d" % n for n in range(2100)}
    store = local.create(jobs=2)
    store.put(source := folder(files), ID)
    for name, how in (("d0/1", "flip"), ("d5/500", "lose"), ("d20/2099", "grow")):
        harm(local, store, name, how, files=files)
    assert paths_with("healed", store.put(source, ID)) == ["d0/1", "d20/2099", "d5/500"]
    assert all(verdict.valid for verdict in store.validate())


def test_a_bad_sector_is_healed(local, folder, monkeypatch):
    store = local.create()
    store.put(source := folder(FILES), ID)
    bad_sector(monkeypatch, local.location / store.path(ID) / "v1/content/big")
    assert store.put(source, ID).healed == 1 and contents(store) == FILES


def test_what_the_source_cannot_heal_is_named(place, folder):
    store = place.create()
    store.put(folder(FILES), ID)
    harm(place, store, "a", "lose")
    harm(place, store, "b", "flip")
    with pytest.raises(RefusedError, match="strict") as caught:
        store.put(b"1", ID, name="new", merge=True, strict=True)
    assert "a" in paths_with("damaged-content", caught.value) and store.object(ID).head == "v1"
    result = store.put(b"1", ID, name="new", merge=True, verify=True)
    assert paths_with("damaged-content", result) == ["a", "b"]
    with store.edit(ID) as edit:
        edit.rename("a", "moved")
        edit.remove("b")
    assert paths_with("damaged-content", edit.result) == ["moved"]
    with pytest.raises(CorruptObjectError, match="'b'"), store.edit(ID, verify=True) as edit:
        edit.revert(1, ["b"])
    assert store.object(ID).head == "v3"


@pytest.mark.slow
def test_a_merge_into_a_large_object_reads_it_only_if_asked(local, folder):
    store, files = local.create(), {"huge": bytes(33 * MIB)}
    store.put(folder(files), ID)
    harm(local, store, "huge", "flip", files=files)
    result = store.put(b"1", ID, name="a", merge=True)
    assert (result.verified, result.findings) == (False, ())
    result = store.put(b"2", ID, name="a", merge=True, verify=True)
    assert paths_with("damaged-content", result) == ["huge"]
    store.put(b"3", ID, name="a")
    with pytest.raises(CorruptObjectError, match="'huge'"), store.edit(ID) as edit:
        edit.revert(1)


@pytest.mark.parametrize("scheme", ["", "osfs://"])
def test_a_link_to_the_source_is_no_stored_copy(local, folder, scheme):
    store = Store.create(f"{scheme}{local.location}")
    store.put(source := folder(FILES), ID)
    content = local.location / store.path(ID) / "v1/content"
    (content / "a").unlink()
    (content / "a").symlink_to(source / "a")
    assert store.put(source, ID).healed == 1 and not (content / "a").is_symlink()
    assert read_folder(source) == FILES
    shutil.rmtree(content / "sub")
    (content / "sub").symlink_to(source / "sub")
    with pytest.raises(CorruptObjectError, match="symbolic link"):
        store.put(source, ID)


@pytest.mark.slow
def test_the_command_line_says_so_even_when_quiet(local, folder):
    store = local.create()
    store.put(source := folder(FILES), ID)
    put = ["put", source, ID, "-r", local.location]
    harm(local, store, "a", "flip")
    assert "not all reused files were read" in cli(*put, "--no-verify").text
    assert "healed a" in cli(*put, "--quiet").errors
    harm(local, store, "a", "lose")
    text = cli(*put).text
    assert "healed 1" in text and "unchanged" not in text
    assert cli_json(*put)[0]["healed"] == 0


@pytest.mark.slow
def test_death_at_every_step_of_healing(local, folder):
    store = local.create(jobs=1)
    store.put(source := folder({"a": b"1", "b": b"2"}), ID)
    for step in itertools.count(1):
        local.write(f"{store.path(ID)}/v1/content/a", b"wrong")
        outcome = run_until(step, lambda: store.put(source, ID))
        assert local.files()[f"{store.path(ID)}/v1/content/a"] in (b"wrong", b"1")
        store.put(source, ID)
        local.assert_sound()
        if outcome == FINISHED:
            break
    assert step > 10


def test_death_before_every_write_of_healing_on_s3(moto, expired, stride):
    store, wire = moto.create(), Wire(moto)
    store.put(b"1", ID, name="a")
    for step in itertools.count(1, stride):
        moto.write(f"{store.path(ID)}/v1/content/a", b"wrong")
        wire.die_before_write(step)
        try:
            assert moto.open(s3=wire.options, jobs=1).put(b"1", ID, name="a").healed == 1
            break
        except Dead:
            store.put(b"1", ID, name="a")
        store.recover()
        moto.assert_sound()
    assert step > 4


@pytest.mark.parametrize("count", [20, 150])
@pytest.mark.parametrize("how", ["lose", "cut"])
def test_a_staged_file_that_is_harmed_is_not_committed(place, store, folder, count, how):
    source = folder(
        {
            f"f{n:03}": b"file %d" % n
            for n in range(count if count < 99 or "s3:" not in str(place.location) else 5)
        }
    )
    harmed = []

    def meddle(done, total):
        staged = [p for p in place.files() if p.endswith("content/f000")] if done == total else []
        if staged and not harmed:
            harmed.append(place.delete(staged[0]) if how == "lose" else place.write(staged[0], b""))

    with pytest.raises(StorageError, match="nothing was stored"):
        place.open(jobs=1).put(source, ID, progress=meddle)
    assert harmed and ID not in store


def test_a_staged_file_that_is_lost_from_a_group_is_written_again(local, tmp_path, monkeypatch):
    drop = make_folder(tmp_path / "drop", {f"o{n:02}/a": str(n) for n in range(40)})
    store, rename, lost = local.create(jobs=1), os.rename, []

    def meddle(*arguments):
        staged = sorted(local.location.glob("extensions/*/*/[0-9]*/v1/content/a"))
        if len(staged) > 1 and not lost:
            lost.append(staged[-1].unlink())
        rename(*arguments)

    monkeypatch.setattr(os, "rename", meddle)
    assert ingest(store, drop).counts == {"stored": 40} and lost
    local.assert_sound()


@pytest.mark.parametrize("how", ["lose", "cut"])
def test_trusting_times_is_not_trusting_the_store(place, store, tmp_path, how):
    drop = make_folder(tmp_path / "drop/o", FILES).parent
    options = {"trust_mtime": True, "cache": tmp_path / "cache"}
    ingest(store, drop, **options)
    assert not run(ingest, store, drop, **options)["o"].put.verified
    harm(place, store, "a", how, "o")
    assert run(ingest, store, drop, **options)["o"].put.healed == 1
    assert run(ingest, store, drop, verify=True, **options)["o"].put.verified
