"""Repeating another root's removals. These are the only steps that delete what was committed."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from ..commit.begin import begin
from ..commit.draft import discard
from ..commit.transaction import Transaction
from ..custody import old_versions, remains, traces
from ..custody.opening import opened
from ..custody.rewriting import is_metadata, remove
from ..model.display import few
from ..model.errors import CorruptObjectError, RefusedError
from ..model.findings import Finding
from ..model.inventory import INVENTORY, MUTABLE_HEAD
from ..model.lineage import Route
from ..model.material import is_commonplace
from ..model.paths import is_within, join
from ..model.removal import Removal, disguised
from ..root.drafts import COPY_NOTE
from ..root.holds import require_unheld
from ..root.removals import history_of, read_record
from ..transfer.pipeline import Pipeline
from ..upkeep.copies import Copy
from . import hold_exchange, records, side_files
from .evidence import Evidence
from .holding import Holding
from .observe import Pair, Sight
from .premise import Premise
from .reconcile import take_history
from .repairer import Repairer
from .steps import Lines


class CarryingOut:
    """Each method gives the findings that say what remains."""

    def __init__(self, pair: Pair, sight: Sight, premise: Premise, pipeline: Pipeline) -> None:
        assert sight.target.own
        self._source, self._root = pair.source.root, pair.target.root
        self._sight = sight
        self._premise = premise
        self._pipeline = pipeline
        self._id = premise.id
        self._old = sight.target.own
        self._sizes = {name: entry.size for name, entry in self._old.files.items()}

    @contextmanager
    def _opened(self) -> Iterator[Transaction]:
        with opened(self._root, self._id, False, allows_draft=True) as (_, _, transaction):
            assert transaction
            self._premise.require(transaction)
            yield transaction

    def purge(self, route: Route) -> list[Finding]:
        self._require_sound_in_source(staying=())
        with self._opened() as transaction:
            remove(transaction, self._recorded(route))
        return self._remains(route.lines, None)

    def retire(self, route: Route) -> tuple[list[str], list[Finding]]:
        """Also gives the successor's files that had to be healed."""
        with self._opened() as transaction:
            self._refuse_strays()
            healed = self._complete_successor(route)
            remove(transaction, self._recorded(route))
        return healed, self._remains(route.lines, None)

    def adopt(self, route: Route) -> list[Finding]:
        assert self._sight.source.own
        source = self._sight.source.own.copy
        before = self._old.latest.inventory
        self._require_sound_in_source(self._old.inventory.content.keys() & source.inventory.content)
        with self._opened() as transaction:
            line = self._recorded(route)
            if transaction.draft:
                discard(transaction, is_logged=False)
            take_history(transaction, source, source.inventory, line, self._pipeline)
        gone = (
            at for at, digest in before.places.items() if digest not in source.inventory.content
        )
        return self._remains(route.lines, set(gone))

    def drop_draft(self, lines: Lines) -> list[Finding]:
        self._require_sound_in_source(staying=self._old.inventory.content.keys())
        with begin(self._root, self._id) as transaction, transaction.up_to_date():
            self._premise.require(transaction)
            if lines:
                self._require_in_force(lines)
                self._require_unheld(lines)
            discard(transaction, is_logged=False)
        drafted = self._old.latest.inventory.places.keys() - self._old.inventory.places
        return self._remains(lines, drafted) if lines else []

    def _require_sound_in_source(self, staying: Collection[str]) -> None:
        """Content that the source keeps is deleted here and copied again, so it must be sound."""
        if (source := self._sight.source.own) is None:
            return
        old, new = self._old.latest, source.latest
        returning = old.inventory.content.keys() & new.inventory.content.keys()
        for digest in sorted(returning.difference(staying)):
            if not self._is_sound(new, digest) and self._is_sound(old, digest):
                where = new.backend.describe(join(new.path, new.inventory.content[digest]))
                raise CorruptObjectError(
                    f"{where} is damaged, and the target's copy of it is not, so nothing was "
                    "deleted; 'repair' the source from the target first"
                )

    def _is_sound(self, copy: Copy, digest: str) -> bool:
        with suppress(CorruptObjectError):
            copy.pass_on(copy.inventory.content[digest], digest, self._pipeline, None)
            return True
        return False

    def _require_in_force(self, lines: Lines) -> None:
        """Reading a successor may have taken hours, in which a person has changed their mind."""
        seen = self._sight.situation
        known = {*seen.source.lines, *seen.target.lines}
        for backend in (self._source.backend, self._root.backend):
            for name in dict.fromkeys(line.id for line in lines):
                if not known.issuperset(read_record(backend, name).own().restorations):
                    raise self._premise.changed()

    def _require_unheld(self, lines: Lines) -> None:
        """The target first learns what the source knows, so that a release precedes its removal."""
        if Evidence(self._sight.situation).would_destroy(lines):
            hold_exchange.exchange(self._source, self._root, [self._id], dry_run=False)
            place = (self._root.backend, self._old.copy.path, self._id)
            require_unheld(*place, others=[self._source.backend])

    def _recorded(self, route: Route) -> Removal:
        """Give the target the route's lines, but for the one that the rewrite itself records.

        Nor is a line written that covers another of its objects, which has its own turn.
        """
        self._require_in_force(route.lines)
        self._require_unheld(route.lines)
        last = route.last_of(self._id)
        relatives = self._sight.situation.target.relatives

        def is_due(line: Removal) -> bool:
            other = relatives.get(line.id)
            return line != last and not (other and set(other.history) & set(line.earlier))

        records.add_lines(self._root, filter(is_due, route.lines))
        return last

    def _refuse_strays(self) -> None:
        old = self._old
        known = {COPY_NOTE, *old.inventory.places, *old.side_files.files}
        for name in sorted(old.files.keys() - known):
            is_own = name in (old.inventory.declaration, INVENTORY, old.inventory.sidecar_name)
            if not (is_own or is_metadata(name) or is_within(name, MUTABLE_HEAD)):
                where = old.copy.backend.describe(join(old.copy.path, name))
                raise RefusedError(f"{where} is in no inventory; move it away first")

    def _complete_successor(self, route: Route) -> list[str]:
        """The copy under the old identifier may have the last good bytes of a file."""
        new_id = route.id or ""
        backend = self._root.backend.uncached()
        theirs: Holding | None = self._sight.source.relatives.get(new_id)
        donors = self._old.with_draft()
        if theirs:
            donors.append(theirs.copy)
        with begin(self._root, new_id) as new, new.settled():
            if not (new.base and route.digest in history_of(backend, new.path, new.base)):
                raise self._premise._replace(id=new_id).changed()
            repairer = Repairer(backend, new.path, new_id, new, self._pipeline)
            repairer.find_head(theirs.copy if theirs else None)
            repairer.repair_metadata()
            repairer.repair_content(None, donors)
            repairer.log_healing()
            if repairer.problems:
                raise CorruptObjectError(
                    f"the target's {new_id!r} could not be read whole, so nothing was deleted: "
                    f"{few(repairer.problems, '; ')}. Repair or thaw it, or erase what is lost"
                )
            side_files.inherit(self._old.side_files, new)
        return repairer.restored

    def _remains(self, lines: Lines, gone: set[str] | None) -> list[Finding]:
        """`gone` has the content paths that went, unless the whole copy did."""
        place = (self._root, self._id, self._old.copy.path)
        if gone is None:
            kept = old_versions.of_object(*place, self._sizes)
        else:
            kept = old_versions.of_files(*place, {at: self._sizes.get(at, 0) for at in gone})
        takedowns = [line for line in lines if line.is_takedown]
        if not takedowns:
            return list(kept.findings)
        cleaning = list(traces.clean(self._root, self._id))
        digests = self._taken_down(takedowns)
        if not digests:
            return [*kept.findings, *cleaning, *remains.in_uploads(self._root)]
        others = remains.elsewhere(self._root, self._id, digests, save=True)
        return [*kept.findings, *cleaning, *others]

    def _taken_down(self, takedowns: list[Removal]) -> set[str]:
        """The digests that went, but for common files which a purged object merely had too."""
        content = self._old.latest.inventory.content
        erased = {digest for x in takedowns if not x.ends_object for digest in x.material}
        anything = {digest for x in takedowns for digest in x.material}
        return {
            digest
            for digest, place in content.items()
            if disguised(digest) in (erased if is_commonplace(place) else anything)
        }
