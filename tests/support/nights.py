"""The requests of quiet nights on S3. As a script it also runs with earlier code."""

import json
import sys
from types import SimpleNamespace

from ocflstore import Store, audit, sync

from .servers import client_for, new_bucket
from .wire import Wire


def quiet_nights(endpoint, urls, count):
    """The requests of each night: an audit of the root, a sync, and an audit of the replica."""
    wire = Wire(SimpleNamespace(endpoint=endpoint))
    store, _ = (Store.create(url, s3=wire.options) for url in urls)
    for name in "ab":
        store.put(b"1", name, name="a")

    def opened(number):
        return Store.open(urls[number], s3=wire.options)

    nights = []
    for _ in range(2 + count):  # The first copies and checks, and the second passes that on.
        wire.log.clear()
        assert audit(opened(0), older_than=3600).ok
        assert sync(opened(0), opened(1)).ok
        assert audit(opened(1), older_than=3600).ok
        nights.append(list(wire.log))
    return nights[2:]


if __name__ == "__main__":
    bucket = new_bucket(client_for(sys.argv[1]))
    places = [f"s3://{bucket}/{name}" for name in ("root", "replica")]
    print(json.dumps(list(map(len, quiet_nights(sys.argv[1], places, 30)))))
