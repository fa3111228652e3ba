"""Running jobs, and filling roots for them."""

from concurrent.futures import Executor, Future

from .files import contents


class Inline(Executor):
    def submit(self, function):
        future = Future()
        future.set_result(function())
        return future


def run(job, *arguments, **options):
    """The items by id, or by source if they have none. The summary must agree with them."""
    items = []
    summary = job(*arguments, on_item=items.append, **options)
    assert sum(summary.counts.values()) == len(items)
    assert summary.failures == tuple(item for item in items if not item.ok)
    assert summary.ok == all(item.ok for item in items)
    return {item.id or item.source or item.path: item for item in items}


def statuses(job, *arguments, **options):
    return {name: item.status for name, item in run(job, *arguments, **options).items()}


def fill(store, names=("a:1", "b:2", "c:3"), versions=2):
    for name in names:
        for number in range(1, versions + 1):
            with store.edit(name) as edit:
                edit.add(f"file{number}", f"{name} {number}".encode())
    return store


def everything(store):
    return {name: (contents(store, name), store.object(name).log()) for name in store}


def files_of(place, object_id):
    start = place.open().path(object_id) + "/"
    return {p.removeprefix(start): d for p, d in place.files().items() if p.startswith(start)}
