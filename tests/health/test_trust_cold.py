"""A policy may count the check of an archived file's size and checksum as evidence."""

import pytest

from ocflstore import Store, night, status
from support.files import make_folder
from support.health import configure, pass_days

_CONFIG = """
[roots.main]
url = '{folder}/main'
replicas = ["cold"]
policy.trust_cold = {main}
drops = [{{ folder = '{folder}/drop', done = '{folder}/done' }}]

[roots.cold]
url = '{url}'
storage_class = "GLACIER"
policy.trust_cold = {cold}
"""


@pytest.fixture
def trust(tmp_path, moto):
    def trust(main="false", cold="false"):
        configure(_CONFIG.format(folder=tmp_path, url=moto.location, main=main, cold=cold))

    trust()
    for name in ("@main", "@cold"):
        Store.create(name).close()
    make_folder(tmp_path / "drop", {"a/letter": b"Dear Ada"})
    return trust


def codes(found):
    return [concern.code for concern in found.concerns]


def test_only_the_copys_own_trust_counts_for_the_verdict_and_a_release(
    trust, tmp_path, monkeypatch
):
    trust(main="true")
    assert codes(night("@main")) == ["cold"] and (tmp_path / "drop/a").exists()
    assert codes(status(Store.open("@main"), cached=True)) == ["cold"]
    trust(cold="true")
    assert codes(status(Store.open("@main"), cached=True)) == []
    assert night("@main").ok and (tmp_path / "done/a/letter").exists()
    pass_days(monkeypatch, 91)
    found = status(Store.open("@main")).concerns
    assert ("unchecked", "@cold") in [(concern.code, concern.root) for concern in found]


def test_a_trusted_file_of_the_wrong_size_is_found_and_repaired_once_it_is_thawed(
    trust, moto, monkeypatch
):
    trust(cold="true")
    assert night("@main").ok
    (path,) = (path for path in moto.paths() if path.endswith("/letter"))
    moto.write(path, b"Dear", StorageClass="GLACIER")
    pass_days(monkeypatch, 89)
    assert "damaged" in codes(night("@main"))
    Store.open("@cold").thaw("a")
    result = night("@main")
    assert result.ok and sum(step.mended for step in result.steps) == 1, result.text
    assert moto.client.head_object(Bucket=moto.bucket, Key=moto.prefix + path)["ContentLength"] == 8
