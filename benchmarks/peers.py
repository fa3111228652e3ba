"""The baselines, each run as a process of its own: peers.py NAME ARGUMENTS."""

import hashlib
import os
import sys


def _files(folder: str) -> list[str]:
    return [os.path.join(top, name) for top, _, names in os.walk(folder) for name in names]


def floor(folder: str) -> None:
    """Read and hash every file, with one process for each core."""
    paths, cores = _files(folder), len(os.sched_getaffinity(0))
    for core in range(cores):
        if not os.fork():
            for path in paths[core::cores]:
                hasher = hashlib.sha512()
                with open(path, "rb", buffering=0) as file:
                    while chunk := file.read(1 << 20):
                        hasher.update(chunk)
            os._exit(0)
    for _ in range(cores):
        os.wait()


def parse_inventories(folder: str) -> None:
    import json

    for path in (path for path in _files(folder) if path.endswith("inventory.json")):
        with open(path, "rb") as file:
            data = file.read()
        hashlib.sha512(data)
        json.loads(data)


def ocfl_py_loop(drop: str, root: str) -> None:
    """Each object is made straight in its place, which is quicker than `StorageRoot.add`."""
    import logging

    import ocfl

    logging.disable()
    store = ocfl.StorageRoot(root=root, layout_name="0003-hash-and-id-n-tuple-storage-layout")
    store.initialize()
    for name in sorted(os.listdir(drop)):
        place = os.path.join(root, store.object_path(name))
        os.makedirs(os.path.dirname(place), exist_ok=True)
        source = os.path.join(drop, name)
        ocfl.Object(identifier=name).create(source, metadata=ocfl.VersionMetadata(), objdir=place)


def boto3_transfer(direction: str, bucket: str, prefix: str, folder: str) -> None:
    """boto3's own transfer manager, with as many threads as ocflstore uses."""
    import boto3
    from boto3.s3.transfer import TransferConfig, create_transfer_manager
    from botocore.config import Config

    client = boto3.client("s3", config=Config(max_pool_connections=64))
    with create_transfer_manager(client, TransferConfig(max_concurrency=16)) as manager:
        if direction == "up":
            keys = {path: f"{prefix}/{os.path.relpath(path, folder)}" for path in _files(folder)}
            transfers = [manager.upload(path, bucket, key) for path, key in keys.items()]
        else:
            transfers = []
            pages = client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
            for key in (item["Key"] for page in pages for item in page["Contents"]):
                os.makedirs(os.path.dirname(path := os.path.join(folder, key)), exist_ok=True)
                transfers.append(manager.download(bucket, key, path))
        for transfer in transfers:
            transfer.result()


def azure_transfer(direction: str, container: str, prefix: str, folder: str) -> None:
    """Microsoft's client as it comes, on 16 threads, with 8 connections for each large file."""
    from concurrent.futures import ThreadPoolExecutor

    from azure.storage.blob import ContainerClient

    connection = os.environ["AZURE_STORAGE_CONNECTION_STRING"]
    client = ContainerClient.from_connection_string(connection, container)

    def up(path: str) -> None:
        with open(path, "rb") as file:
            client.upload_blob(f"{prefix}/{os.path.relpath(path, folder)}", file, max_concurrency=8)

    def down(name: str) -> None:
        os.makedirs(os.path.dirname(path := os.path.join(folder, name)), exist_ok=True)
        with open(path, "wb") as file:
            client.download_blob(name, max_concurrency=8).readinto(file)

    with ThreadPoolExecutor(16) as pool:
        if direction == "up":
            list(pool.map(up, _files(folder)))
        else:
            list(pool.map(down, client.list_blob_names(name_starts_with=prefix)))


def upload(file: str, object_id: str, root: str) -> None:
    """Each piece is appended as a web server would, which knows only the token."""
    from ocflstore import Store

    store = Store.open(root)
    token, offset = store.upload().token, 0
    with open(file, "rb") as source:
        while piece := source.read(8 << 20):
            offset = store.upload(token).append(piece, offset)
    store.put(store.upload(token), object_id, name="file")


def siegfried(folder: str) -> None:
    import pygfried

    pygfried.identify_dir(folder, workers=len(os.sched_getaffinity(0)))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
