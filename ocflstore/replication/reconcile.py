"""Giving an object a replica's history: with its own later versions after it, or as it is."""

from itertools import takewhile

from ..commit.transaction import Transaction
from ..custody.opening import opened
from ..custody.rewriting import NewHistory, describe_change, digests_of, rewrite
from ..model.errors import RefusedError
from ..model.inventory import Inventory
from ..model.removal import Author, Removal
from ..root.root import Root
from ..transfer.pipeline import Pipeline
from ..upkeep.copies import Copy
from ..upkeep.upgrade import upgrade_root
from .versions import InventoryRules


def reconcile(
    root: Root, replica: Copy, author: Author, dry_run: bool, pipeline: Pipeline
) -> dict[str, str]:
    """Returns the new name of each version that only this root had, by its old name."""
    theirs = replica.inventory
    if theirs.spec > root.spec and not dry_run:
        upgrade_root(root)
    with opened(root, theirs.id, dry_run) as (_, ours, transaction):
        if ours.algorithm != theirs.algorithm:
            raise RefusedError(
                f"the copies of {ours.id!r} have different digest algorithms; "
                "use 'upgrade --digest sha512' on the one with sha256 first"
            )
        shared = _shared_versions(ours, theirs)
        head, names = theirs, {}
        for version in ours.versions[shared:]:
            head = _followed_by(head, ours, version)
            names[version] = head.head
        if transaction:
            staying = list(digests_of(replica.backend, replica.path, theirs.versions))
            own = digests_of(root.backend, transaction.path, theirs.versions)
            if head.text == ours.text and list(own) == staying:
                return names  # an earlier attempt's plan has been carried out meanwhile
            line = author.line(
                "reconciliation", ours.id, **describe_change(transaction, head, staying)
            )
            take_history(transaction, replica, head, line, pipeline)
    return names


def _shared_versions(ours: Inventory, theirs: Inventory) -> int:
    def is_shared(pair: tuple[str, str]) -> bool:
        own, other = pair
        is_same_deposit = ours.info(own)[1:] == theirs.info(other)[1:]
        return is_same_deposit and ours.state(own) == theirs.state(other)

    return len(list(takewhile(is_shared, zip(ours.versions, theirs.versions, strict=False))))


def left_out(ours: Inventory, theirs: Inventory) -> list[str]:
    """The files that the replica's own versions brought, and that our head has not."""
    shared = _shared_versions(ours, theirs)
    if shared == len(ours.versions):  # the head is then the replica's
        return []
    before = ours.state(ours.versions[shared - 1]) if shared else {}
    new = theirs.state(theirs.head).items() - before.items() - ours.state(ours.head).items()
    return sorted(path for path, _ in new)


def _followed_by(head: Inventory, own: Inventory, version: str) -> Inventory:
    state, folder = own.state(version), f"{head.next_version}/{head.content_directory}"
    new = sorted(set(state.values()) - head.content.keys())
    # The rest of the old content path is known to suit the storage.
    places = {digest: f"{folder}/{own.content[digest].split('/', 2)[-1]}" for digest in new}
    if len(set(places.values())) < len(places):
        places = {digest: f"{folder}/{digest[:32]}" for digest in new}
    digests = own.places
    fixity = {
        algorithm: {
            places[digests[place]]: value.lower()
            for value, listed in block.items()
            for place in listed
            if digests.get(place) in places
        }
        for algorithm, block in own.fixity.items()
    }
    fixity = {algorithm: values for algorithm, values in fixity.items() if values}
    return head.with_version(own.block(version), state, places, fixity, max(head.spec, own.spec))


def take_history(
    transaction: Transaction, replica: Copy, head: Inventory, line: Removal, pipeline: Pipeline
) -> None:
    rules, theirs = InventoryRules(replica), set(replica.inventory.versions)

    def inventory_at(version: str) -> Inventory:
        if version not in theirs:
            return head.as_of(version)
        rules.check(inventory := replica.inventory_at(version), None)
        return inventory

    rewrite(transaction, NewHistory(head, inventory_at, donor=replica), line, pipeline)
