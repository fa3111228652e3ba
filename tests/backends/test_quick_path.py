"""The quick path must send what boto3 sends, and make the same of each reply."""

import json
import os
import time
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from urllib.parse import parse_qsl

import botocore
import pytest
from botocore.config import Config
from botocore.credentials import RefreshableCredentials

from ocflstore import CredentialsError, OcflStoreError, S3Options, StorageError, UnreachableError
from ocflstore.backends.locate import open_backend
from ocflstore.backends.s3 import bucket as bucket_module
from ocflstore.backends.s3.bucket import Bucket
from ocflstore.backends.s3.quick.path import allow_quick_path
from support import servers
from support.files import ID, contents
from support.scripted import FILE, HangUp, certificate, error, http, listing, scripted
from support.wire import Wire, reply

pytestmark = pytest.mark.posix

KEY = "a b+c%2F/../é//\x01?#&=~. "
ENDPOINTS = {
    "": "bucket.s3.eu-west-1.localhost",
    "s3 =\n addressing_style = path": "s3.eu-west-1.localhost",
    "s3 =\n use_accelerate_endpoint = true": "bucket.s3-accelerate.localhost",
    "s3 =\n payload_signing_enabled = true": "bucket.s3.eu-west-1.localhost",
    "use_fips_endpoint = true": "bucket.s3-fips.eu-west-1.localhost",
    "use_dualstack_endpoint = true": "bucket.s3.dualstack.eu-west-1.localhost",
    "endpoint_url = https://own.localhost:8443/base": "own.localhost:8443",
}
ELSEWHERE = "bucket.s3.eu-north-1.localhost"


@pytest.fixture(scope="module")
def server_of_module():
    with scripted() as server:
        yield server


@pytest.fixture
def server(server_of_module, monkeypatch):
    server = server_of_module
    server.seen, server.script, server.is_secure = [], [], False
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{server.address}")
    monkeypatch.setattr(bucket_module, "back_off", lambda attempt: None)
    return server


@pytest.fixture
def configure(server, tmp_path, monkeypatch):
    """boto3 finds its endpoints as for AWS, but under `localhost`, and behind a proxy."""
    partitions = (Path(botocore.__file__).parent / "data" / "partitions.json").read_text()
    partitions = json.loads(partitions)
    for partition in partitions["partitions"]:
        partition["outputs"] |= {"dnsSuffix": "localhost", "dualStackDnsSuffix": "localhost"}
    (tmp_path / "partitions.json").write_text(json.dumps(partitions))
    hosts = {ELSEWHERE, *(host.partition(":")[0] for host in ENDPOINTS.values())}
    server.certificate = certificate(tmp_path / "server.pem", hosts)
    monkeypatch.setenv("AWS_DATA_PATH", str(tmp_path))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("https_proxy", f"http://user:secret@{server.address}")
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.delenv("AWS_DEFAULT_REGION")

    def configure(lines="", name="bucket", **options):
        (tmp_path / "config").write_text(
            f"[profile p]\nregion = eu-west-1\nca_bundle = {server.certificate}\n"
            f"aws_access_key_id = k\naws_secret_access_key = s\naws_session_token = t\n{lines}\n"
        )
        return open_backend(f"s3://{name}", S3Options(profile="p", **options))

    return configure


def everything(backend):
    """Each kind of request that the quick path has. Only the first is boto3's in any case."""
    backend.stat("first")
    backend.stat(KEY)
    backend.coldness("/" + KEY)
    download = backend._download(KEY)
    download._condition = {"IfMatch": '"1"'}
    download.fetch(0, 10)
    backend.swap(KEY, b"", '"1"')
    backend.create(KEY, b"data")
    backend.delete([KEY])
    backend.delete_if(KEY, '"1"', look_first=False)
    list(backend.entries(KEY))
    backend.page(KEY, 5, token="a+/=")


def essence(seen):
    method, target, _ = seen.line.split(" ")
    path, _, query = target.partition("?")
    ignored = ("amz-sdk-invocation-id", "amz-sdk-request", "expect", "user-agent")
    headers = {name: value for name, value in seen.headers.items() if name not in ignored}
    return method, path, sorted(parse_qsl(query, True)), headers, seen.body, seen.tunnel


def assert_same_requests(server, monkeypatch, backend_with):
    """With the clock and the marks of writes fixed, even the signatures are the same."""
    monkeypatch.setattr("botocore.auth.get_current_datetime", lambda: datetime(2024, 1, 1))
    monkeypatch.setattr("ocflstore.backends.s3.upload.os.urandom", bytes)
    everything(backend_with(boto3_only=True))
    expected, server.seen = server.seen, []
    everything(backend_with())
    assert list(map(essence, server.seen)) == list(map(essence, expected))
    assert len(expected) == 10 and not any(seen.is_quick for seen in expected)
    assert all(seen.is_quick for seen in server.seen[1:])


@pytest.mark.parametrize(("lines", "host"), ENDPOINTS.items())
def test_the_aws_configuration_holds(server, configure, monkeypatch, lines, host):
    assert_same_requests(server, monkeypatch, partial(configure, lines))
    last = server.seen[-1]
    assert last.headers["host"] == host and last.headers["x-amz-security-token"] == "t"
    assert last.tunnel.startswith(host) and last.tunnel.endswith("Basic dXNlcjpzZWNyZXQ=")


@pytest.mark.parametrize(
    ("options", "header", "value"),
    [
        ({"anonymous": True}, "authorization", None),
        ({"requester_pays": True}, "x-amz-request-payer", "requester"),
        ({"kms_key": "k"}, "x-amz-server-side-encryption-aws-kms-key-id", "k"),
        ({"storage_class": "glacier"}, "x-amz-storage-class", "GLACIER"),
    ],
)
def test_our_options_hold(server, monkeypatch, options, header, value):
    def backend_with(**more):
        return open_backend("s3://bucket", S3Options(**options, **more))

    assert_same_requests(server, monkeypatch, backend_with)
    (upload,) = (seen for seen in server.seen if seen.body == b"data")
    assert upload.headers.get(header) == value


def test_a_bucket_in_another_region_is_followed(server, configure):
    backend = configure()
    backend.stat("first")
    server.script = [error(301, "PermanentRedirect", {"x-amz-bucket-region": "eu-north-1"})]
    backend.swap("a", b"1", None)
    backend.stat("a")
    assert [seen.is_quick for seen in server.seen] == [False, True, False, True]
    for seen in server.seen[2:]:
        assert seen.tunnel.startswith(ELSEWHERE) and "/eu-north-1/" in seen.headers["authorization"]
    assert server.seen[2].body == b"1" and server.seen[2].headers["if-none-match"] == "*"


@pytest.mark.parametrize("is_direct", [False, True])
@pytest.mark.parametrize("fault", ["authority", "name"])
def test_each_new_connection_checks_the_certificate(server, configure, tmp_path, is_direct, fault):
    """The direct one is also kept from the proxy, by NO_PROXY."""
    server.is_secure = is_direct
    misnamed = certificate(tmp_path / "misnamed.pem", [], address="127.0.0.2")
    bundle = tmp_path / "bundle.pem"
    bundle.write_bytes(server.certificate.read_bytes() + misnamed.read_bytes())
    trusted, server.certificate = server.certificate, bundle
    backend = configure(endpoint=f"https://{server.address}" if is_direct else None)
    server.certificate = trusted
    server.script = [HangUp(http(200, headers=FILE | {"Connection": "close"}))] * 2
    assert backend.stat("a") and backend.stat("a")
    assert server.seen[1].is_quick and bool(server.seen[1].tunnel) != is_direct
    stranger = certificate(tmp_path / "stranger.pem", ["bucket.s3.eu-west-1.localhost"])
    server.certificate = misnamed if fault == "name" else stranger
    with pytest.raises(UnreachableError, match="SSL validation failed"):
        backend.stat("a")
    assert len(server.seen) == 2


@pytest.mark.parametrize(
    "case", ["own client", "variable", "SigV2", "alias", "plain proxy", "another header"]
)
def test_what_is_unusual_is_left_to_boto3(server, monkeypatch, case):
    name, options = "bucket", S3Options()
    if case == "own client":
        options = S3Options(servers.client_for(f"http://{server.address}"))
    elif case == "variable":
        monkeypatch.setenv("OCFLSTORE_S3_BOTO3_ONLY", "1")
    elif case == "SigV2":
        options = own_backend(server, signature_version="s3")[0].options
        assert server.seen.pop().headers["authorization"].startswith("AWS test:")
    elif case == "alias":
        name = "point-s3alias"
    elif case == "plain proxy":
        monkeypatch.setenv("http_proxy", f"http://{server.address}")
        options = S3Options(endpoint="http://own.localhost:1")
    else:
        monkeypatch.setenv("AWS_LAMBDA_FUNCTION_NAME", "f")
        monkeypatch.setenv("_X_AMZN_TRACE_ID", "trace")
    backend = open_backend(f"s3://{name}", options)
    assert backend.stat("a") and backend.stat("a")
    assert [seen.is_quick for seen in server.seen] == [False, False]


def test_nothing_is_sent_past_a_mock_of_botocore(server, monkeypatch):
    """This is how moto's `mock_aws` takes the requests of every client."""
    mock = "before-send", lambda request, **_: reply(request, 404, body=b"")
    handlers = [*botocore.handlers.BUILTIN_HANDLERS, mock]
    monkeypatch.setattr("botocore.handlers.BUILTIN_HANDLERS", handlers)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "mocked")
    backend = open_backend("s3://bucket")
    assert [backend.stat("a") for _ in range(3)] == [None] * 3 and not server.seen


def own_backend(server, **config):
    config = Config(retries={"total_max_attempts": 1}, **config)
    client = servers._session.client("s3", endpoint_url=f"http://{server.address}", config=config)
    allow_quick_path(client)
    backend = open_backend("s3://bucket", S3Options(client))
    backend.stat("first")
    return backend, client


def test_credentials_are_renewed_until_they_cannot_be(server):
    def credentials(token, minutes):
        expiry = (datetime.now(UTC) + timedelta(minutes=minutes)).isoformat()
        return {"access_key": "k", "secret_key": "s", "token": token, "expiry_time": expiry}

    first, *later = map(credentials, "abcd", (1, 1, 1, -1))
    backend, client = own_backend(server)
    client._request_signer._credentials = RefreshableCredentials.create_from_metadata(
        first, iter(later).__next__, "test"
    )
    assert backend.stat("a") and backend.stat("a")
    with pytest.raises(CredentialsError, match="renewed"):
        backend.stat("a")
    tokens = [seen.headers["x-amz-security-token"] for seen in server.seen if seen.is_quick]
    assert tokens == ["b", "c"]


def test_a_write_stays_uncertain_if_the_credentials_expire_meanwhile(server):
    def expire(_):
        client._request_signer._credentials = None
        return error(504, "GatewayTimeout")

    backend, client = own_backend(server)
    server.script = [expire]
    with pytest.raises(CredentialsError):
        backend.swap("a", b"1", None)
    assert backend._bucket.uncertain_requests() == 1


def test_a_profile_s_role_is_assumed(server, tmp_path, monkeypatch):
    """That takes the description of a second service."""
    (tmp_path / "config").write_text(
        "[profile own]\naws_access_key_id = k\naws_secret_access_key = s\n"
        "[profile role]\nsource_profile = own\nrole_arn = arn:aws:iam::123456789012:role/r\n"
    )
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    granted = (
        b"<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>role</AccessKeyId>"
        b"<SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken>"
        b"<Expiration>2999-01-01T00:00:00Z</Expiration>"
        b"</Credentials></AssumeRoleResult></AssumeRoleResponse>"
    )
    server.script = [http(200, granted)]
    backend = open_backend("s3://bucket", S3Options(profile="role"))
    assert backend.stat("a") and backend.stat("a")
    assert server.seen[-1].is_quick and "=role/" in server.seen[-1].headers["authorization"]


def test_the_time_out_and_the_number_of_attempts_hold(server, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    backend, _ = own_backend(server, read_timeout=0.3)
    server.script = [lambda seen: time.sleep(1) or http(200)]
    with pytest.raises(StorageError, match="Read timeout"):
        backend.stat("a")
    assert [seen.is_quick for seen in server.seen] == [False, True]


@pytest.mark.parametrize(
    "lost", [HangUp(), HangUp(http(200)[:30]), HangUp(b"junk\r\n"), error(200, "InternalError")]
)
def test_a_conditional_write_whose_reply_is_lost_is_known_as_uncertain(server, lost):
    def our_mark(_):
        name = "x-amz-meta-ocflstore-write"
        return http(200, headers=FILE | {name: server.seen[1].headers[name]})

    backend, _ = own_backend(server)
    server.script = [lost, error(412, "PreconditionFailed"), our_mark]
    assert backend.create_once("a", b"1") is None
    assert [seen.line.split()[0] for seen in server.seen[1:]] == ["PUT", "PUT", "HEAD"]
    assert server.seen[1].is_quick


def item(key="a", time="2024-01-01T00:00:00.000Z", etag="<ETag>&quot;1&quot;</ETag>"):
    fields = f"<Key>{key}</Key><LastModified>{time}</LastModified>{etag}<Size>1</Size>"
    return f"<Contents>{fields}<StorageClass>GLACIER</StorageClass></Contents>"


def chunked(body, end=b"0\r\nTrailer: 1\r\n\r\n"):
    head = http(200).replace(b"Content-Length: 0", b"Transfer-Encoding: chunked")
    return head + b"".join(b"%x;a=b\r\n%s\r\n" % (len(x), x) for x in (body[:3], body[3:])) + end


ENCODED = "<EncodingType>url</EncodingType>"
FOLDER = "<CommonPrefixes><Prefix>f+%2B/</Prefix></CommonPrefixes>"
MORE = "<IsTruncated>true</IsTruncated><NextContinuationToken>a+%2B</NextContinuationToken>"
DESCRIBED = FILE | {
    "x-amz-meta-sha512": "0",
    "x-amz-storage-class": "GLACIER",
    "x-amz-restore": 'ongoing-request="true"',
    "x-amz-version-id": "1",
    "x-amz-checksum-crc32": "AAAAAA==",
    "x-amz-server-side-encryption-bucket-key-enabled": "true",
    "x-amz-object-lock-retain-until-date": "2030-01-01T00:00:00.000Z",
    "x-amz-mp-parts-count": "2",
}
REPLIES = [
    ("list_objects_v2", http(200, listing(item("a+%2B%C3%A9%01") + FOLDER + ENCODED, MORE))),
    ("list_objects_v2", http(200, listing(item(" a+%2B&amp;é ") + FOLDER))),
    ("list_objects_v2", http(200, listing(item(time="Mon, 01 Jan 2024 00:00:00 GMT")))),
    ("list_objects_v2", http(200, listing(item(etag="")))),
    ("list_objects_v2", http(200, listing(item(), ""))),
    ("list_objects_v2", http(200, listing(item().replace("<Contents", '<Contents xmlns=""')))),
    ("list_objects_v2", http(200, listing(item())[:-9])),
    ("list_objects_v2", chunked(listing(item()))),
    ("list_objects_v2", HangUp(chunked(listing(item()), end=b""))),
    ("list_objects_v2", error(200, "InternalError")),
    ("list_objects_v2", error(404, "NoSuchBucket")),
    ("head_object", http(200, headers=DESCRIBED)),
    ("head_object", http(200, headers=FILE | {"Expires": "never"})),
    ("head_object", http(404)),
    ("get_object", http(206, b"data", DESCRIBED | {"Content-Range": "bytes 0-3/9"})),
    ("get_object", http(200, b"data", FILE | {"Content-Encoding": "gzip", "Expires": "never"})),
    ("get_object", b"HTTP/1.1 100 Continue\r\n\r\n" + http(200, b"data")),
    ("get_object", chunked(b"data")),
    ("get_object", HangUp(http(200, b"data")[:-1])),
    ("get_object", error(404, "NoSuchKey")),
    ("get_object", http(404, b"<html>A proxy's page")),
    ("get_object", error(403, "InvalidObjectState")),
    ("get_object", error(416, "InvalidRange")),
    ("put_object", http(200, headers=DESCRIBED)),
    ("put_object", error(412, "PreconditionFailed")),
    ("put_object", error(400, "BadDigest")),
    ("put_object", error(400, "ExpiredToken")),
    ("put_object", error(503, "SlowDown")),
    ("delete_object", b"HTTP/1.1 204 No Content\r\n\r\n"),
    ("delete_object", error(501, "NotImplemented")),
]


@pytest.mark.parametrize(("operation", "answer"), REPLIES, ids=range(len(REPLIES)))
def test_a_reply_means_the_same_on_both_paths(server, operation, answer):
    def consume(found):
        if "Body" in found:
            found["Body"] = found["Body"].read()
        ignored = ("ResponseMetadata", "EncodingType", "ExpiresString")
        return {name: value for name, value in found.items() if name not in ignored and value != []}

    def outcome(**options):
        bucket = Bucket("bucket", S3Options(**options))
        bucket.head("first")
        server.seen, server.script = [], [answer]
        arguments = {} if operation == "list_objects_v2" else {"Key": "a"}
        arguments |= {"Body": b"1"} if operation == "put_object" else {}
        try:
            result = bucket.request_with(consume, operation, **arguments)
        except OcflStoreError as failure:
            result = type(failure), str(failure)
        return result, len(server.seen), bucket.uncertain_requests()

    assert outcome(boto3_only=True) == outcome() and server.seen[0].is_quick


def test_a_server_whose_replies_have_no_length_is_left_to_boto3(server):
    backend, _ = own_backend(server)
    server.script = [HangUp(b"HTTP/1.0 200 OK\r\n\r\n" + listing(item()))] * 3
    assert [len(list(backend.walk(""))) for _ in range(2)] == [1, 1]
    assert [seen.is_quick for seen in server.seen] == [False, True, False, False]


def test_a_body_that_is_left_unread_spoils_no_later_reply(server):
    backend, _ = own_backend(server)
    server.script = [http(200, http(404) * 9000)]
    with pytest.raises(StorageError, match="ignored a range"):
        backend._download("a").fetch(1, 1)
    assert backend.stat("a") and all(seen.is_quick for seen in server.seen[1:])


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_shares_no_connection(server):
    backend = open_backend("s3://bucket")
    backend.stat("first")
    server.seen = []
    if not (child := os.fork()):
        try:
            assert backend.stat("child") and backend.stat("child")
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    backend.stat("parent")
    assert [seen.is_quick for seen in server.seen] == [False, True, True]
    first, second, parent = (seen.port for seen in server.seen)
    assert first == second != parent


def test_the_tests_that_meddle_do_so_on_the_quick_path(seaweed, folder):
    seaweed.create()
    wire = Wire(seaweed)
    store = seaweed.open(s3=wire.options, jobs=1)
    store.put(folder({"a": b"1"}), ID)
    assert contents(store) == {"a": b"1"}
    assert wire.quick == len(wire.log) - wire.count("DeleteObjects") - 1
