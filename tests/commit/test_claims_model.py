"""The claims on S3, as a model that is small enough to try every order of its requests.

A writer is a generator of requests, each of which the server carries out whole. Any writer may
pause anywhere and for ever, which covers deaths, stalls and late requests. Any claim may be taken
for expired at any time. A delete may also arrive a second time, after its sender has moved on.
"""

import sys
from functools import cache
from itertools import chain
from typing import NamedTuple

import pytest

GUARD = ("guard", None)
ANY = object()


class Server(NamedTuple):
    put_conditions: bool = True
    delete_conditions: bool = True
    writes_removed_files: bool = False
    """`If-Match` writes a key that is absent."""
    stalls: bool = True
    """If not, only a dead writer's claim expires."""
    without: str = ""
    """A part of the protocol to leave out, which shows that the model can fail."""


class Record(NamedTuple):
    state: str
    owner: str
    base: int = 0


def swap(server, key, value, expected):
    if server.put_conditions:
        return (yield "put", key, value, expected)
    return (yield "get", key) == expected and (yield "put", key, value, ANY)


def renew(server, me, record, expected):
    if not (yield from swap(server, ("claim", me), record, expected)):
        return False
    if (
        server.writes_removed_files
        and server.without != "witness"
        and not (yield "get", ("witness", me))
    ):
        yield "delete", ("claim", me), ANY
        return False
    return True


def finish(server, key, record):
    is_void = (
        key != GUARD
        and server.writes_removed_files
        and not (yield "get", ("witness", record.owner))
    )
    if not is_void and (yield ("head",)) == record.base and (yield "get", key) == record:
        yield "publish", record
    if key != GUARD and server.writes_removed_files:
        yield "delete", ("witness", record.owner), ANY
    yield "delete", key, record if key == GUARD else ANY


def outlast(server, rivals):
    """The fenced records by key, or None if a rival is alive."""
    fenced = {}
    for key in rivals:
        record = yield "get", key
        if record is None or record.state == "guard":
            continue
        at_once = record.state == "fenced" or (
            record.state == "committed" and server.put_conditions
        )
        if not at_once:
            if not (yield "is expired", record.owner):
                return None
            if not server.stalls and (yield "get", key) != record:
                return None  # it did not die when we looked, but later
        if record.state == "committed":
            yield from finish(server, key, record)
            continue
        fenced[key] = record._replace(state="fenced")
        if server.without != "fence" and not (yield from swap(server, key, fenced[key], record)):
            return None
    return fenced


def writer(server, me):
    claim, mine, guard = ("claim", me), Record("writing", me), Record("guard", me)
    yield "put", claim, mine, ANY
    if server.writes_removed_files:
        yield "put", ("witness", me), mine, ANY
    listed = dict((yield ("list",)))
    has_guard = server.without == "guard" or (yield from swap(server, GUARD, guard, None))
    rivals = [key for key in listed if key[0] == "claim" and key != claim]
    fenced = None
    if listed.get(claim) == mine:
        fenced = yield from outlast(server, rivals + [GUARD] * (not has_guard))
    if fenced is not None and not has_guard:
        found = yield "get", GUARD
        if found is None or found.state == "guard" or found == fenced.pop(GUARD, None):
            has_guard = yield from swap(server, GUARD, guard, found)
        if has_guard and not (yield from renew(server, me, mine, mine)):
            return
    if fenced is not None and has_guard:
        for key in fenced:
            if server.writes_removed_files:
                yield "delete", ("witness", key[1]), ANY
            if server.without != "fence":
                yield "delete", key, ANY
        base = yield ("head",)
        committed = Record("committed", me, base)
        if not (yield from renew(server, me, committed, mine)):
            return
        yield "publish", committed
    if has_guard:
        yield "delete", GUARD, guard
    yield "delete", claim, ANY


def released_writer(server, me):
    """The first release knows one name only, and stops at a record that it cannot read."""
    mine = Record("writing", me)
    found = yield "get", GUARD
    if found and found.state == "committed":
        yield from finish(server, GUARD, found)
        found = None
    if found and (found.state == "guard" or not (yield "is expired", found.owner)):
        return
    if (yield "put", GUARD, mine, found):
        committed = Record("committed", me, (yield ("head",)))
        if (yield "put", GUARD, committed, mine):
            yield "publish", committed
            yield "delete", GUARD, committed


class World(NamedTuple):
    files: frozenset = frozenset()
    history: tuple = ()
    dead: frozenset = frozenset()
    echo: tuple = ()
    """A delete that will arrive again."""


class LostUpdateError(AssertionError):
    pass


def answers(server, world, request):
    """Each reply that the request may get, with the world after it."""
    verb, *arguments = request
    files = dict(world.files)
    if verb == "is expired":
        dead = world.dead if server.stalls else world.dead | {arguments[0]}
        return [(False, world), (True, world._replace(dead=dead))]
    if verb == "publish":
        _, owner, base = arguments[0]
        if world.history[base:][:1] not in ((), (owner,)):
            raise LostUpdateError(f"{owner} has committed a version that another has: {world}")
        return [
            (
                None,
                world._replace(
                    history=world.history if world.history[base:] else (*world.history, owner)
                ),
            )
        ]
    if verb == "put":
        key, value, expected = arguments
        if not (
            expected in (ANY, files.get(key)) or (server.writes_removed_files and key not in files)
        ):
            return [(False, world)]
        return [(True, world._replace(files=frozenset((files | {key: value}).items())))]
    if verb == "delete":
        key, expected = arguments
        if expected in (ANY, files.get(key)) or not server.delete_conditions:
            files.pop(key, None)
        world = world._replace(files=frozenset(files.items()))
        echoes = [(None, world._replace(echo=request))] * (key == GUARD and not world.echo)
        return [(None, world), *echoes]
    if verb == "list":
        return [(tuple(sorted(item for item in world.files if item[0][0] == "claim")), world)]
    return [(len(world.history) if verb == "head" else files.get(arguments[0]), world)]


def explore(server, *kinds, pauses=None):
    """Returns every history that can come about, with at most `pauses` in all."""

    @cache
    def next_request(number, replies):
        run = kinds[number](server, "ABC"[number])
        try:
            request = next(run)
            for reply in replies:
                request = run.send(reply)
        except StopIteration:
            return None
        return request

    def after(world, pasts, running, left):
        if len(world.echo) > 1:
            echoed = answers(server, world, world.echo)[0][1]
            yield echoed._replace(echo=("spent",)), pasts, running, left
        for number, past in enumerate(pasts):
            is_pause = running not in (None, number)
            if past is None or "ABC"[number] in world.dead or (is_pause and left == 0):
                continue
            for reply, changed in answers(server, world, next_request(number, past)):
                now = (*past, reply) if next_request(number, (*past, reply)) else None
                turn = (None, None) if left is None else (now and number, left - is_pause)
                yield changed, (*pasts[:number], now, *pasts[number + 1 :]), *turn

    seen = frontier = {(World(), ((),) * len(kinds), None, pauses)}
    while frontier:
        frontier = set(chain.from_iterable(after(*state) for state in frontier)) - seen
        seen |= frontier
    return {world.history for world, *_ in seen}


SERVERS = {
    "all conditions": Server(),
    "no conditions on delete": Server(delete_conditions=False),
    "If-Match writes absent keys": Server(delete_conditions=False, writes_removed_files=True),
    "no conditions, and no stalls": Server(False, False, writes_removed_files=True, stalls=False),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SERVERS)
def test_two_writers_lose_no_update(name):
    assert {("A", "B"), ("B", "A")} <= explore(SERVERS[name], writer, writer)


@pytest.mark.slow
def test_three_writers_lose_none():
    server = SERVERS["no conditions on delete"]
    assert ("C", "A", "B") in explore(server, writer, writer, writer, pauses=2)


@pytest.mark.slow
def test_released_writers_lose_none_beside_new_ones():
    assert ("B", "A", "C") in explore(Server(), writer, released_writer, released_writer)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("server", "other"),
    [
        (Server(without="fence"), writer),
        (Server(without="guard"), released_writer),
        (Server(writes_removed_files=True, without="witness"), writer),
        (Server(False, False, writes_removed_files=True), writer),
    ],
    ids=["no fence", "no guard", "no witness", "a stall without conditions"],
)
def test_the_model_can_fail(server, other):
    with pytest.raises(LostUpdateError):
        explore(server, writer, other)


if __name__ == "__main__":  # more pauses take too long for every run
    pauses = int(sys.argv[1])
    for name, server in SERVERS.items():
        print(name, len(explore(server, writer, writer, writer, pauses=pauses)), flush=True)
    print(
        "with the release", len(explore(Server(), writer, writer, released_writer, pauses=pauses))
    )
