"""Places for a root, each reachable behind the library's back."""

import itertools
import os
import shutil
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from ocflstore import Store

from .files import make_folder, read_folder
from .oracle import assert_sound
from .servers import client_for


class Place:
    def __init__(self, scratch):
        self._scratch = scratch / f"place-{uuid.uuid4().hex[:8]}"
        self._copies = itertools.count()

    def create(self, **options):
        return Store.create(self.location, **options)

    def open(self, **options):
        return Store.open(self.location, **options)

    def files(self):
        """Without the journal, the removal record and the events, which many operations add to."""
        marks = ("ocflstore-journal", "ocflstore-removals-", "/logs/ocflstore-events/")
        return {p: d for p, d in self.all_files().items() if not any(mark in p for mark in marks)}

    def on_disk(self):
        return make_folder(self._scratch / str(next(self._copies)), self.all_files())

    def tops(self):
        return {path.partition("/")[0] for path in self.all_files()}

    def upload(self, folder):
        for path, data in read_folder(folder).items():
            self.write(path, data)

    def assert_sound(self):
        assert_sound(self.on_disk())


class LocalPlace(Place):
    def __init__(self, scratch):
        super().__init__(scratch)
        self.location = self._scratch / "root"

    def all_files(self):
        return read_folder(self.location)

    def on_disk(self):
        return self.location

    def tops(self):
        return os.listdir(self.location)

    def write(self, path, data):
        make_folder(self.location, {path: data})

    def delete(self, path):
        target = self.location / path
        shutil.rmtree(target) if target.is_dir() else target.unlink()


class MemoryPlace(Place):
    def __init__(self, scratch):
        from fs.memoryfs import MemoryFS  # which the tests on Windows do without

        super().__init__(scratch)
        self.location = MemoryFS()

    def all_files(self):
        return {path[1:]: self.location.readbytes(path) for path in self.location.walk.files()}

    def on_disk(self):
        folder = super().on_disk()
        for path in self.location.walk.dirs():
            (folder / path[1:]).mkdir(parents=True, exist_ok=True)
        return folder

    def write(self, path, data):
        self.location.makedirs(path.rpartition("/")[0] or "/", recreate=True)
        self.location.writebytes(path, data)

    def delete(self, path):
        (self.location.removetree if self.location.isdir(path) else self.location.remove)(path)


class S3Place(Place):
    def __init__(self, scratch, endpoint, bucket, prefix=None):
        super().__init__(scratch)
        self.endpoint, self.bucket = endpoint, bucket
        self.client = client_for(endpoint)
        self._read = {}
        self.move_to(f"{uuid.uuid4().hex[:8]}/root/" if prefix is None else prefix)

    def move_to(self, prefix):
        self.prefix, self.location = prefix, f"s3://{self.bucket}/{prefix}".rstrip("/")

    def elsewhere(self):
        """Another place in the same bucket."""
        return S3Place(self._scratch, self.endpoint, self.bucket)

    def _etags(self, prefix=""):
        pages = self.client.get_paginator("list_objects_v2").paginate(
            Bucket=self.bucket, Prefix=self.prefix + prefix
        )
        items = [item for page in pages for item in page.get("Contents", ())]
        return {i["Key"][len(self.prefix) :]: i["ETag"] for i in items if i["Key"][-1] != "/"}

    def upload(self, folder):
        def write(path, data):
            # Servers that keep real folders may fail when two requests make the same one.
            for _ in range(3):
                with suppress(self.client.exceptions.ClientError):
                    return self.write(path, data)
            self.write(path, data)

        with ThreadPoolExecutor(8) as pool:
            list(pool.map(write, *zip(*read_folder(folder).items(), strict=True)))

    def paths(self, prefix=""):
        return list(self._etags(prefix))

    def read(self, path):
        return self.client.get_object(Bucket=self.bucket, Key=self.prefix + path)["Body"].read()

    def all_files(self):
        etags = self._etags()
        self._read |= {etag: self.read(p) for p, etag in etags.items() if etag not in self._read}
        return {path: self._read[etag] for path, etag in etags.items()}

    def write(self, path, data, **settings):
        self.client.put_object(Bucket=self.bucket, Key=self.prefix + path, Body=data, **settings)

    def delete(self, path):
        for name in (path, *self.paths(path + "/")):
            self.client.delete_object(Bucket=self.bucket, Key=self.prefix + name)

    def uploads(self):
        try:
            reply = self.client.list_multipart_uploads(Bucket=self.bucket)  # MinIO takes no prefix
        except self.client.exceptions.NoSuchUpload:  # rclone
            return []
        return [item for item in reply.get("Uploads", ()) if item["Key"].startswith(self.prefix)]

    def assert_sound(self):
        super().assert_sound()
        assert self.uploads() == []
