"""A program for `mypy --strict`, which fails if one of the marked mistakes goes unnoticed."""

import io
from pathlib import Path
from typing import assert_type

import ocflstore
from ocflstore import FileInfo, JobItem, PutResult, Store


def right(store: Store) -> None:
    assert_type(store.put(Path("report"), "a:1", fixity=["md5"], symlinks="skip"), PutResult)
    with store.edit("a:1", draft=True, retries=3) as edit:
        edit.add("a.txt", io.BytesIO(b"a"), checksums={"md5": "0cc175b9c0f1b6a831c399e269772661"})
    store.get("a:1", io.BytesIO(), format="zip", kind="bagit")
    assert_type(store.object("a:1").stat("a.txt"), FileInfo)
    assert_type(store.ids(prefix="a:", limit=50), list[str])
    ocflstore.ingest(store, "drop", if_exists="merge", on_item=lambda item: print(item.status))


def wrong(store: Store, item: JobItem) -> None:
    Store.open(7)  # type: ignore[arg-type]
    Store.create("root", spec="2.0")  # type: ignore[arg-type]
    store.put({"a": b"1"}, "a:1")  # type: ignore[dict-item]
    store.put("report", "a:1", symlinks="ignore")  # type: ignore[arg-type]
    store.put("report", "a:1", digest="md5")  # type: ignore[arg-type]
    store.get("a:1", "out", format="rar")  # type: ignore[arg-type]
    store.get("a:1", None)  # type: ignore[arg-type]
    store.edit("a:1").add("a.txt", "text")  # type: ignore[arg-type]
    store.edit("a:1").add("a.txt", io.StringIO())  # type: ignore[arg-type]
    ocflstore.ingest(store, "drop", if_exists="overwrite")  # type: ignore[arg-type]
    print(item.status == "coppied")  # type: ignore[comparison-overlap]
