"""The requests of quiet nights on S3."""

from types import SimpleNamespace

from ocflstore import Store, audit, sync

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
