"""S3 servers on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

import boto3
import botocore.config

CREDENTIALS = {
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "testtest",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "NO_PROXY": "127.0.0.1",
    "no_proxy": "127.0.0.1",
}
# `moto.server` spends half of its time on logging, and on choosing among its services.
_MOTO = """
import logging, sys
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import run_simple

logging.getLogger("werkzeug").setLevel(logging.WARNING)
run_simple("127.0.0.1", int(sys.argv[1]), create_backend_app("s3"), threaded=True)
"""
_session = boto3.Session("test", "testtest", region_name="us-east-1")


def client_for(endpoint):
    config = botocore.config.Config(
        retries={"total_max_attempts": 1},
        max_pool_connections=64,
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    return _session.client("s3", endpoint_url=endpoint, config=config)


def free_ports(count):
    """Below the range of outgoing ports, and also free 10,000 higher, for SeaweedFS's gRPC."""
    ports = []
    with ExitStack() as stack:
        while len(ports) < count:
            port = 12000 + int.from_bytes(os.urandom(2)) % 9000
            try:
                for candidate in (port, port + 10000):
                    stack.enter_context(socket.socket()).bind(("127.0.0.1", candidate))
            except OSError:
                continue
            ports.append(port)
    return ports


@contextmanager
def running(command, folder, try_it, settings=None):
    """Starts a server, and waits until `try_it` no longer raises."""
    log = Path(folder) / "server.log"
    with log.open("ab") as output:
        process = subprocess.Popen(
            command,
            stdout=output,
            stderr=output,
            env={**os.environ, **CREDENTIALS, **(settings or {})},
            cwd=folder,
        )
    try:
        deadline = time.monotonic() + 90
        while True:
            try:
                try_it()
                break
            except Exception:
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
        yield
    finally:
        process.kill()
        process.wait()


@contextmanager
def serving(command, port, folder, settings=None):
    client = client_for(endpoint := f"http://127.0.0.1:{port}")

    def write():
        client.put_object(Bucket=new_bucket(client), Key="ready", Body=b"x" * 5000)

    with running(command, folder, write, settings):
        yield endpoint


def moto(folder):
    (port,) = free_ports(1)
    return serving([sys.executable, "-c", _MOTO, str(port)], port, folder)


def seaweed(folder):
    s3, master, volume, filer = free_ports(4)
    command = [
        shutil.which("weed", path=Path(sys.executable).parent) or "weed",
        "server",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-master.telemetry=false",
        f"-dir={folder}",
        "-s3",
        f"-s3.port={s3}",
        "-s3.port.iceberg=0",
        "-s3.port.lance=0",
        f"-master.port={master}",
        f"-volume.port={volume}",
        f"-filer.port={filer}",
        "-master.volumeSizeLimitMB=1024",
        "-volume.max=100",
    ]
    return serving(command, s3, folder)


def program(name):
    """`./run test` installs these beside the virtual environment, where it can."""
    return shutil.which(name, path=Path(sys.prefix, "servers", "bin")) or shutil.which(name)


def minio(folder):
    (port,) = free_ports(1)
    command = [
        program("minio"),
        "server",
        f"--address=127.0.0.1:{port}",
        "--certs-dir=certs",
        "data",
    ]
    settings = {"ROOT_USER": "test", "ROOT_PASSWORD": "testtest", "UPDATE": "off", "BROWSER": "off"}
    Path(folder, "data").mkdir()
    return serving(command, port, folder, {f"MINIO_{k}": value for k, value in settings.items()})


def rclone(folder):
    (port,) = free_ports(1)
    options = [f"--addr=127.0.0.1:{port}", "--auth-key=test,testtest", f"--config={os.devnull}"]
    Path(folder, "data").mkdir()
    return serving([program("rclone"), "serve", "s3", "data", *options], port, folder)


def new_bucket(client):
    name = f"b{uuid.uuid4().hex[:20]}"
    client.create_bucket(Bucket=name)
    return name
