"""`@name`, and roots on more than one server."""

import os
import pickle
import subprocess
import sys

import pytest

from ocflstore import RefusedError, RootNotFoundError, S3Options, Store, UsageError, audit, sync
from ocflstore.jobs.handle import Handle
from support import proxy
from support.files import ID, cli, cli_json, contents, make_folder
from support.places import S3Place

DISKS = """# Grüße
[roots.main]
url = "archive"
replicas = ["one", "two"]

[roots.one]
url = "one"

[roots.two]
url = "two"
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    def write(text):
        make_folder(tmp_path, {"config.toml": text if isinstance(text, bytes) else text.encode()})

    monkeypatch.setenv("OCFLSTORE_CONFIG", str(tmp_path / "config.toml"))
    return write


@pytest.fixture
def twins(seaweed, moto_endpoint, tmp_path, config):
    """One URL on two servers. The AWS configuration names the first."""
    twin = S3Place(tmp_path, moto_endpoint, seaweed.bucket, seaweed.prefix)
    twin.client.create_bucket(Bucket=twin.bucket)
    config(
        f'[roots.a]\nurl = "{seaweed.location}"\nreplicas = ["b"]\n'
        f'[roots.b]\nurl = "{twin.location}"\nendpoint = "{moto_endpoint}"\n'
    )
    return seaweed, twin


@pytest.mark.slow
def test_a_named_root_uses_its_replicas(config, tmp_path, folder):
    config(DISKS)
    cli("-r", "@main", "put", "--init", folder({"a": b"1"}), ID)
    Store.create("@two")
    assert "@one: there is no" in cli("-r", "@main", "sync", expect=3).errors
    assert contents(Store.open(tmp_path / "two")) == {"a": b"1"}
    lines = cli_json("-r", "@main", "sync", "--init")
    assert [(x["replica"], x["status"]) for x in lines] == [
        ("@one", "copied"),
        ("@two", "unchanged"),
    ]
    content = f"{Store.open('@main').path(ID)}/v1/content/a"
    for name in ("archive", "one"):
        (tmp_path / name / content).write_bytes(b"2")
    cli("-r", "@main", "audit", "--report", tmp_path / "page.html", expect=1)
    assert "repair --root @main" in (tmp_path / "page.html").read_text()
    lines = cli_json("-r", "@main", "repair", ID)
    assert [line["status"] for line in lines] == ["failed", "repaired"]
    assert "give a TARGET" in cli("-r", "@one", "sync", expect=2).errors


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_the_file_as_people_save_it(config, tmp_path, encoding, ending):
    config(
        DISKS.replace('url = "archive"', 'URL = "Bücher"').replace("\n", ending).encode(encoding)
    )
    assert Store.create("@main").info().root == str(tmp_path / "Bücher")


def test_a_folder_is_meant_if_the_file_lacks_the_name(config, tmp_path, monkeypatch):
    config(DISKS)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(RootNotFoundError, match="it names main, one, two"):
        Store.create("@mian")
    Store.create("./@old").put(b"1", ID, name="a")
    assert ID in Store.open("@old")


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('[roots.x]\nurl = "a"\nurl = "b"\n', "line 3"),
        ("[roots.x]\nurl = s3://a\n", "line 2"),
        ('[root.x]\nurl = "a"', "did you mean roots"),
        ('[roots]\nx = "a"', "roots.x must be a table"),
        ('[roots.x]\nprofile = "a"', "roots.x.url is missing"),
        ('[roots.x]\nurl = "C:\\temp"', "roots.x.url must be text"),
        ('[roots.x]\nurl = "s3://a"\nendpont = "a"', "roots.x.endpont .* did you mean endpoint"),
        ('[roots.x]\nurl = "s3://a"\nendpoint = "s3.example.org"', "roots.x.endpoint must"),
        ('[roots.x]\nurl = "s3://a"\nanonymous = "no"', "roots.x.anonymous must be true"),
        ('[roots.x]\nurl = "s3://a"\nclaim_seconds = 0', "roots.x.claim_seconds"),
        ('[roots.x]\nurl = "s3://a"\naws_secret_access_key = "a"', "is a secret"),
        ('[roots.x]\nurl = "a"\nregion = "a"', "roots.x.region is for S3"),
        ('[roots.x]\nurl = "a"\nreplicas = ["y"]', "roots.x.replicas has 'y'"),
    ],
)
def test_a_mistake_is_named(config, text, named):
    config(text)
    with pytest.raises(UsageError, match=f"config.toml.*{named}"):
        Store.open("@x")


def test_one_url_on_two_servers(twins):
    one = Store.create("@a")
    for object_id in (ID, "second"):
        one.put(b"1", object_id, name="a")
    cli("-r", "@a", "sync", "--init")
    other = Store.open("@b")
    assert contents(other) == {"a": b"1"}
    other.purge("second")
    assert audit(other).counts == {"valid": 1, "removed": 1}
    for _ in range(2):
        assert (audit(one).counts, audit(other).counts) == ({"valid": 2}, {"valid": 1})
    with pytest.raises(RefusedError, match="the same root"):
        sync(one, twins[0].open())
    # A worker is told the root's server. Sources stay with the AWS configuration.
    context = pickle.loads(pickle.dumps(Handle(other))).context
    assert not context.root.has("second") and context.s3.endpoint is None


def test_the_first_release_s_history_stays_with_its_server(twins, released):
    one, other = Store.create("@a"), Store.create("@b")
    one.put(b"1", ID, name="a")
    command = [sys.executable, "-P", "-m", "ocflstore", "-r", twins[0].location, "audit"]
    subprocess.run(command, env=os.environ | released, check=True)
    twins[0].delete(one.path(ID))
    assert (audit(other).counts, audit(one).counts) == ({}, {"vanished": 1})


def test_profile_region_anonymous_and_requester_pays(moto, config, tmp_path, monkeypatch):
    moto.create().put(b"1", ID, name="a")
    policy = (
        '{"Statement": [{"Effect": "Allow", "Principal": "*", "Action": "s3:*", "Resource": "*"}]}'
    )
    moto.client.put_bucket_policy(Bucket=moto.bucket, Policy=policy)
    make_folder(tmp_path, {"keys": "[far]\naws_access_key_id=farkey\naws_secret_access_key=x\n"})
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    seen = []
    with proxy.proxy(moto.endpoint, lambda request: seen.append(request.headers)) as endpoint:
        start = f'url = "{moto.location}"\nendpoint = "{endpoint}"\n'
        config(
            f'[roots.paid]\n{start}profile = "far"\nregion = "eu-west-1"\nrequester_pays = true\n'
            f"[roots.public]\n{start}anonymous = true\n"
        )
        Store.open("@paid").put(b"2", ID, name="a")
        assert {headers["x-amz-request-payer"] for headers in seen} == {"requester"}
        assert all(
            "farkey/" in h["Authorization"] and "/eu-west-1/" in h["Authorization"] for h in seen
        )
        seen.clear()
        assert contents(Store.open("@public")) == {"a": b"2"}
        assert {headers["Authorization"] for headers in seen} == {None}
        with pytest.raises(UsageError, match="no client"):
            Store.open("@paid", s3=S3Options(client=moto.client))
