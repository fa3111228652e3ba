"""A simulated year of nights on three copies, with deliveries, rot, outages, takedowns and kills.

`year_oracle` judges each night. To run it at full length, with one copy on SeaweedFS:

    cd tests && python -m support.year --nights 365 --s3 --seed 1
"""

import argparse
import http.client
import itertools
import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

from ocflstore import CorruptObjectError, HeldError, NotFoundError, Store, night
from ocflstore.backends.s3.backend import S3Backend
from ocflstore.backends.s3.quick.operations import UnusualError
from ocflstore.backends.s3.quick.path import QuickPath

from . import servers
from .files import make_folder
from .health import DAY, configure
from .places import LocalPlace, S3Place
from .steps import DIED, FINISHED, run_until
from .year_oracle import Oracle, Rot, Takedown, Thing

NAMES = ("main", "second", "third")
_LAYOUTS = ("pairtree", "0004", "0002")
_FIRST_DELIVERIES = 8
_MOST_ROTTING = 3
"""More losses than that would rightly be taken for a wrong mount."""
_CHANCES = {
    "deliver": 0.15,
    "update": 0.12,
    "rot": 0.15,
    "take_down": 0.04,
    "take_down_past_a_hold": 0.02,
    "take_down_held": 0.04,
    "send_again": 0.04,
    "hold": 0.04,
    "release": 0.08,
    "rename": 0.04,
    "delete_cache": 0.04,
    "outage": 0.06,
}
"""For each night."""
_CHANCE_OF_KILL = 0.12
_CONFIG = """
[roots.main]
url = '{main}'
replicas = ["second", "third"]

[roots.main.policy]
check_every = "{days}d"
min_copies = {min_copies}
apply_removals = true

[[roots.main.drops]]
folder = '{scratch}/drop'
id_template = "y:{{name}}"
receipts = '{scratch}/receipts'
done = '{scratch}/done'

[roots.second]
url = '{second}'

[roots.third]
url = '{third}'
"""


class Year:
    """`third` is the place of the last copy. With `pace`, more happens between two nights."""

    def __init__(self, scratch, seed, *, third=None, gap=1, check_every=30, min_copies=3, pace=1):
        self.scratch, self.gap, self.pace = scratch, gap * DAY, pace
        self.random = random.Random(seed)
        self.places = {name: LocalPlace(scratch / name) for name in NAMES}
        self.places["third"] = third or self.places["third"]
        self.drop = make_folder(scratch / "drop", {})
        self.counts = Counter()
        self.story = []
        self._policy = {"days": check_every, "min_copies": min_copies}
        self._numbers = itertools.count()
        self._offset = 0
        self._outage = {}  # By copy, the nights that it still lasts.
        self._sent_again = []
        self._stack = ExitStack()

    def __enter__(self):
        homes = {f"XDG_{x}_HOME": str(self.scratch / x) for x in ("CACHE", "STATE", "CONFIG")}
        clock, snapshot = time.time, S3Backend.snapshot

        def aged(backend, path):
            """The server's clock is not moved, but a killed night's claims are a day old."""
            found = snapshot(backend, path)
            return found and found._replace(age=found.age + self.gap)

        self._stack.enter_context(mock.patch.dict(os.environ, homes))
        self._stack.enter_context(mock.patch("time.time", lambda: clock() + self._offset))
        self._stack.enter_context(mock.patch.object(S3Backend, "snapshot", aged))
        locations = {name: place.location for name, place in self.places.items()}
        configure(_CONFIG.format(scratch=self.scratch, **locations, **self._policy))
        for place, layout in zip(self.places.values(), _LAYOUTS, strict=True):
            place.create(layout=layout).close()
        limits = self._policy["min_copies"], self._policy["days"] * DAY
        self.oracle = Oracle(self.places, self.drop, self.scratch / "done", *limits)
        return self

    def __exit__(self, kind, error, trace):
        self._stack.close()
        if error:
            error.add_note("\n".join(["The last that happened:", *self.story[-25:]]))

    def run(self, nights, on_night=lambda number: None):
        for _ in range(_FIRST_DELIVERIES):
            self.deliver()
        self.night()
        for number in range(2, nights + 1):
            for event, chance in _CHANCES.items():
                if self.random.random() < chance * self.pace:
                    getattr(self, event)()
            is_killed = self.random.random() < _CHANCE_OF_KILL
            self.night(self._step_to_die_at() if is_killed else None)
            on_night(number)
        self.come_to_rest()

    def _step_to_die_at(self):
        """A quiet night has few writes, and a busy one has hundreds."""
        return self.random.randint(1, self.random.choice((30, 100, 300)))

    def come_to_rest(self):
        self._outage.clear()
        while any(thing.hold for thing in self.oracle.things):
            self.release()
        self.night()
        while any(thing.rot for thing in self.oracle.things):  # The oracle sets a limit to that.
            self.night()
        self.night()
        assert self.night().ok
        self.oracle.check_end()

    def _tell(self, event, *details):
        self.counts[event] += 1
        self.story.append(" ".join(map(str, (f"day {self._offset // DAY}:", event, *details))))

    def _pick(self, wanted=lambda thing: True):
        """One that is in every copy, and that nothing is on its way to."""
        things = [x for x in self.oracle.things if not x.is_purged]
        things = [x for x in things if wanted(x) and self.oracle.is_settled(x)]
        return self.random.choice(things) if things else None

    def _reachable(self):
        return [name for name in NAMES if name not in self._outage]

    # Deliveries.

    def deliver(self, thing=None):
        if thing is None:
            self.oracle.things.append(thing := Thing([f"y:box{next(self._numbers)}"]))
        names = ("a.txt", "b.txt", "c.txt")[: self.random.randint(2, 3)]
        files = {name: f"<{self.random.randbytes(16).hex()}>".encode() for name in names}
        make_folder(self.drop / thing.folder, files)
        self._tell("updates" if thing.deliveries else "new deliveries", thing.id)
        thing.deliveries.append(files)
        return thing

    def update(self):
        if thing := self._pick(lambda x: len(x.ids) == 1 and not x.takedown):
            self.deliver(thing)

    def send_again(self):
        """What was taken down is delivered once more, and taken away again after the night."""
        things = [x for x in self.oracle.things if x.takedown and self.oracle.is_settled(x)]
        if things:
            thing = self.random.choice(things)
            self._sent_again.append(make_folder(self.drop / thing.folder, thing.deliveries[0]))
            self._tell("takedowns delivered again", thing.id)

    # Harm.

    def rot(self, thing=None, name=None, how=None):
        thing = thing or self._pick(lambda x: not x.rot)
        if not thing or sum(bool(x.rot) for x in self.oracle.things) >= _MOST_ROTTING:
            return
        copy = self.oracle.copies[name or self.random.choice(NAMES)]
        how = how or self.random.choice(("flip", "flip", "flip", "delete", "inventory", "vanish"))
        item = copy.objects[thing.id]
        path = self.random.choice(sorted(x for x in item.files if x.endswith(".txt")))
        path = "inventory.json" if how == "inventory" else path
        if how in ("flip", "inventory"):
            data = item.files[path]
            copy.place.write(f"{item.folder}/{path}", data[:9] + bytes([data[9] ^ 1]) + data[10:])
        else:
            _delete(copy.place, item.folder if how == "vanish" else f"{item.folder}/{path}")
        thing.rot = Rot(copy.name, time.time())
        copy.look()
        self._tell("rot", how, thing.id, path, "in", copy.name)

    def delete_cache(self):
        shutil.rmtree(self.scratch / "CACHE", ignore_errors=True)
        self._tell("deleted caches")

    def outage(self):
        name = self.random.choice(NAMES)
        self._outage[name] = self.random.randint(1, 4)
        self._tell("outages", name, self._outage[name])

    # Custody.

    def take_down(self, thing=None, name=None):
        thing = thing or self._pick(lambda x: not (x.takedown or x.hold))
        if not thing:
            return
        name, is_purge = name or self.random.choice(("main", *NAMES)), self.random.random() < 0.5
        copy = self.oracle.copies[name]
        try:
            with copy.place.open() as store:
                if is_purge:
                    store.purge(thing.id, reason="private")
                else:
                    store.erase(thing.id, ["a.txt"], reason="private")
        except HeldError:
            assert copy.holds(), "refused, though nothing is held"
            return self._tell("takedowns refused for a hold", thing.id, "in", name)
        except (CorruptObjectError, NotFoundError):
            assert thing.rot and thing.rot.copy == name
            return self._tell("refusals for rot", thing.id, "in", name)
        assert thing.hold not in copy.holds(), "a held object was taken down"
        erased = {files["a.txt"] for files in thing.deliveries}
        # A release may take a night to reach the other copies.
        nights = 2 if any(x.holds() for x in self.oracle.copies.values()) else 1
        thing.takedown = Takedown(thing.content(None) if is_purge else erased, is_purge, nights)
        copy.look()
        self._tell("purges" if is_purge else "erasures", thing.id, "in", name)

    def take_down_held(self):
        if thing := self._pick(lambda x: x.hold and not x.takedown):
            self.take_down(thing, "main")

    def take_down_past_a_hold(self):
        """The main root has not yet heard of a replica's hold."""
        if thing := self.hold(self.random.choice(NAMES[1:])):
            self.take_down(thing, "main")

    def hold(self, name=None):
        if thing := self._pick(lambda x: not (x.hold or x.takedown or x.rot)):
            copy = self.oracle.copies[name or self.random.choice(NAMES)]
            with copy.place.open() as store:
                thing.hold = store.hold([thing.id], reason="a lawsuit")[0].key
            copy.look()
            self._tell("holds", thing.id, "in", copy.name)
        return thing

    def release(self):
        if held := [thing for thing in self.oracle.things if thing.hold]:
            thing = self.random.choice(held)
            copies = [x for x in self.oracle.copies.values() if thing.hold in x.holds()]
            copy = self.random.choice(copies)
            name = next((x.id for x in copy.items_of(thing)), thing.id)
            with copy.place.open() as store:
                store.release([name], reason="settled")
            thing.hold = None
            copy.look()
            self._tell("releases of holds", name, "in", copy.name)

    def rename(self):
        if thing := self._pick(lambda x: not x.takedown):
            new_id = f"y:renamed{next(self._numbers)}"
            try:
                with Store.open("@main") as store:
                    store.rename(thing.id, new_id)
            except (CorruptObjectError, NotFoundError):
                assert thing.rot and thing.rot.copy == "main"
                return self._tell("refusals for rot", thing.id, "in main")
            self._tell("renamings", thing.id, "to", new_id)
            thing.ids.append(new_id)
            self.oracle.copies["main"].look()

    # The night.

    def night(self, dies_at=None):
        """Gives the result, unless the night was run in a child that was to die."""
        oracle, result, has_ended = self.oracle, None, True
        held, started = oracle.held_contents(self._reachable()), time.time()
        has_excuse = any(x.rot or (x.takedown and not oracle.is_settled(x)) for x in oracle.things)
        with ExitStack() as stack:
            for name in self._outage:
                stack.enter_context(_unreachable(self.places[name]))
            if dies_at:
                outcome = run_until(dies_at, _night_with_counted_requests)
                assert outcome in (DIED, FINISHED)
                has_ended = outcome == FINISHED
            else:
                result = night("@main")
        self.counts["nights"] += 1
        if result:
            self._tell(f"verdicts {result.verdict}", *([] if result.ok else [result.text]))
        else:
            self._tell("nights that outlived their kill" if has_ended else "kills", dies_at)
        oracle.check_safety(held, started, not has_ended)
        is_calm = has_ended and not self._outage
        if has_ended:
            oracle.check_journal(started, self._reachable())
        if result:
            self._check_result(result, started, is_calm and not (has_excuse or self._sent_again))
        if is_calm:
            oracle.check_takedowns()
            oracle.check_ages(started + self.gap)
        self._pass_a_day()
        return result

    def _check_result(self, result, started, must_succeed):
        assert "internal" not in [item.error for step in result.steps for item in step.items]
        if result.verdict == "good":
            assert not self._outage, "`good`, though a copy was out of reach"
            self.oracle.check_good(started)
        if must_succeed:
            assert result.ok, "a calm night has failed"
            assert all(map(self.oracle.is_settled, self.oracle.things)), "a night left work undone"

    def _pass_a_day(self):
        while self._sent_again:
            shutil.rmtree(self._sent_again.pop())
        self._outage = {name: left - 1 for name, left in self._outage.items() if left > 1}
        self._offset += self.gap


def _delete(place, path):
    place.delete(path)
    if isinstance(place, LocalPlace):
        with suppress(OSError):
            os.removedirs((place.location / path).parent)


@contextmanager
def _unreachable(place):
    """A disk leaves its bare mount point, and a server refuses connections."""
    if isinstance(place, S3Place):
        refuse = mock.patch("http.client.HTTPConnection.putrequest", side_effect=ConnectionError)
        quickly = mock.patch.object(QuickPath, "send", side_effect=UnusualError)
        with refuse, quickly, mock.patch("time.sleep"):
            yield
        return
    away = place.location.rename(place.location.with_name("away"))
    place.location.mkdir()
    yield
    assert os.listdir(place.location) == [], "written into the bare mount point"
    away.rename(place.location)


def _night_with_counted_requests():
    """In the child. An empty write makes each request that changes a bucket a step to die at."""
    begin, nowhere = http.client.HTTPConnection.putrequest, os.open(os.devnull, os.O_WRONLY)

    def putrequest(connection, method, *arguments, **options):
        if method not in ("GET", "HEAD"):
            os.write(nowhere, b"")
        begin(connection, method, *arguments, **options)

    def send(path, route, request):
        if request.method not in ("GET", "HEAD"):
            os.write(nowhere, b"")
        return route.send(request)

    http.client.HTTPConnection.putrequest, QuickPath.send = putrequest, send
    night("@main")


def _show_progress(number):
    if number % 25 == 0:
        print(f"{number} nights have passed.", file=sys.stderr, flush=True)


def main():
    parser = argparse.ArgumentParser(description="Simulate an archive's nights.")
    parser.add_argument("--nights", type=int, default=365)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--s3", action="store_true", help="keep the third copy on SeaweedFS")
    parser.add_argument("--gap", type=int, default=1, help="the days between two nights")
    parser.add_argument("--check-every", type=int, default=30, help="in days")
    parser.add_argument("--min-copies", type=int, default=3)
    parser.add_argument("--pace", type=float, default=1, help="multiplies each event's chance")
    options = vars(parser.parse_args())
    nights, began = options.pop("nights"), time.monotonic()
    for name in [name for name in os.environ if name.startswith(("AWS_", "OCFLSTORE_"))]:
        del os.environ[name]
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if options.pop("s3"):
            os.environ.update(servers.CREDENTIALS)
            endpoint = stack.enter_context(servers.seaweed(make_folder(scratch / "server", {})))
            os.environ["AWS_ENDPOINT_URL"] = endpoint
            bucket = servers.new_bucket(servers.client_for(endpoint))
            options["third"] = S3Place(scratch, endpoint, bucket)
        year = stack.enter_context(Year(scratch, **options))
        year.run(nights, _show_progress)
    print(
        f"Every promise held with the seed {options['seed']}, in {time.monotonic() - began:.0f} s:"
    )
    for name, amount in (*sorted(year.counts.items()), *sorted(year.oracle.worst.items())):
        print(f"{round(amount, 1):7,}  {name}")


if __name__ == "__main__":
    main()
