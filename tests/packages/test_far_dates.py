"""Dates that 64 bits of nanoseconds cannot hold are kept, or said to be lost."""

import io
import json
import os
import struct
import tarfile
import zipfile
from datetime import UTC, datetime

import py7zr
import pytest
from py7zr.helpers import ArchiveTimestamp

from ocflstore import RefusedError
from support.files import ID, make_folder


def _seconds(year):
    return int((datetime(year, 1, 1, tzinfo=UTC) - datetime.fromtimestamp(0, UTC)).total_seconds())


def _ticks(seconds):
    return (seconds - _seconds(1601)) * 10**7


def _folder(path, seconds):
    os.utime(make_folder(path, {"a": "1"}) / "a", (seconds, seconds))
    if (path / "a").stat().st_mtime != seconds:
        pytest.skip("the temporary folder cannot hold this date")


def _tar(path, seconds, form=tarfile.PAX_FORMAT, **pax):
    info = tarfile.TarInfo("a")
    info.mtime, info.mode, info.pax_headers = seconds, 0o600, pax
    with tarfile.open(path, "w", format=form) as archive:
        archive.addfile(info)
    return path


def _zip(path, seconds):
    info = zipfile.ZipInfo("a")
    info.extra = struct.pack("<HH4xHH3Q", 10, 32, 1, 24, _ticks(seconds), 0, 0)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(info, "1")


def _seven_zip(path, seconds):
    with py7zr.SevenZipFile(path, "w") as archive:
        archive.writestr("1", "a")
        archive.header.files_info.files[0]["lastwritetime"] = ArchiveTimestamp(_ticks(seconds))


SOURCES = {
    "folder": _folder,
    "pax": _tar,
    "gnu": lambda path, seconds: _tar(path, seconds, tarfile.GNU_FORMAT),
    "zip": _zip,
    "7z": _seven_zip,
}
# A ZIP file's very first instant stands for no date.
CASES = [(source, year) for source in SOURCES for year in (1601 + (source == "zip"), 2300, 9999)]


@pytest.mark.parametrize(("source", "year"), CASES)
def test_a_far_date_is_kept(local, tmp_path, source, year):
    store, seconds = local.create(), _seconds(year)
    SOURCES[source](tmp_path / "in", seconds)
    assert store.put(tmp_path / "in", ID, unpack=source != "folder", preserve=True).findings == ()
    last = store.object(ID).read(".ocflstore-files.jsonl").splitlines()[-1]
    assert json.loads(last)["mtime_ns"] == seconds * 10**9
    stream = io.BytesIO()
    assert store.get(ID, stream, format="tar").findings == ()
    with tarfile.open(fileobj=io.BytesIO(stream.getvalue())) as archive:
        assert archive.getmember("a").mtime == seconds
    codes = [finding.code for finding in store.get(ID, tmp_path / "out").findings]
    assert codes == ([] if (tmp_path / "out/a").stat().st_mtime == seconds else ["not-restored"])


@pytest.mark.parametrize("fault", ["nearest", "error"])
def test_a_disk_that_cannot_hold_the_date_is_noticed(local, tmp_path, monkeypatch, fault):
    def like_ext4(path, ns, **options):
        if fault == "error":
            raise OverflowError("timestamp out of range")
        utime(path, ns=(min(ns[1], _seconds(2446) * 10**9),) * 2, **options)

    store, utime = local.create(), os.utime
    store.put(_tar(tmp_path / "in", _seconds(9999)), ID, unpack=True, preserve=True)
    monkeypatch.setattr(os, "utime", like_ext4)
    (finding,) = store.get(ID, tmp_path / "out").findings
    assert (finding.code, finding.path) == ("not-restored", "a")
    assert (tmp_path / "out/a").stat().st_mode & 0o777 == 0o600
    with pytest.raises(RefusedError, match="files were written"):
        store.get(ID, tmp_path / "again", strict=True)


@pytest.mark.parametrize("date", ["1e30", "1e999999999", "NaN", "soon", "the 31st of February"])
def test_an_impossible_date_is_said_to_be_lost(local, tmp_path, date):
    store, path = local.create(), _tar(tmp_path / "in", 0, mtime=date)
    if "February" in date:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(zipfile.ZipInfo("a", (2020, 2, 31, 0, 0, 0)), "1")
    (finding,) = store.put(path, ID, unpack=True, preserve=True).findings
    assert (finding.code, finding.severity, finding.path) == ("not-preserved", "warning", "a")
    assert store.get(ID, tmp_path / "out").findings == ()
