"""A move that is given up must not put at risk what a later one does."""

from contextlib import suppress

import pytest

from ocflstore import AccessDeniedError, migrate
from support.files import ID, contents
from support.wire import Dead, Wire, deletes_content, reply, send

FILES = {"a": b"1", "large": b"22", "z": b"3"}


@pytest.mark.parametrize("command", ["rename", "migrate"])
@pytest.mark.parametrize("refused", ["large", "z"])
def test_a_refused_copy_leaves_a_valid_root(moto, folder, command, refused):
    store, deletes = moto.create(), []
    store.put(folder(FILES), ID)

    def meddle(number, operation, request):
        if operation == "CopyObject" and request.url.endswith(f"content/{refused}"):
            return reply(request, 403, "AccessDenied")
        deletes.append(deletes_content(operation, request))

    refusing = moto.open(s3=Wire(moto, meddle).options)
    if command == "rename":
        with pytest.raises(AccessDeniedError):
            refusing.rename(ID, "new")
    else:
        assert not migrate(refusing, "0004").ok
    assert contents(store) == FILES and all(each.valid for each in moto.open().validate())
    # A lack of permissions shows at the largest file, and then no delete can be on its way.
    assert any(deletes) == (refused != "large")


def test_a_late_inventory_does_not_finish_a_renaming_that_was_given_up(moto, folder, expired):
    store, held, deleted = moto.create(), [], []
    store.put(folder(FILES), ID)

    def stall(number, operation, request):
        if not held and operation == "PutObject" and request.url.endswith("w/obj/inventory.json"):
            request.body = request.body.read() if hasattr(request.body, "read") else request.body
            held.append(request)
        if held:
            raise Dead

    def refuse_and_die(number, operation, request):
        if operation == "CopyObject":
            return reply(request, 403, "AccessDenied")
        if not deleted and deletes_content(operation, request):
            deleted.append(send(request).content)
        if deleted:
            raise Dead

    assert store.path("new").endswith("w/obj")
    with suppress(Dead):
        moto.open(s3=Wire(moto, stall).options, jobs=1).rename(ID, "new")
    with suppress(Dead):
        moto.open(s3=Wire(moto, refuse_and_die).options, jobs=1).recover()
    assert deleted and send(held[0]).status_code == 200
    assert any(each.problems for each in moto.open().recover())
    assert contents(moto.open()) == FILES
