"""Storing a source as an object's next version: list, inspect, copy, judge, commit."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from ..commit.disk.group import CommitGroup
from ..model.digests import FIXITY_ALGORITHMS, Unchosen
from ..model.errors import Problems, UsageError
from ..model.findings import Finding
from ..model.inventory import State
from ..model.paths import as_text, check_logical_paths, join
from ..model.results import PutResult
from ..packages.policy import Policy, make_policy
from ..packages.registry import AUTO, PLAIN, choose_kind
from ..root.context import Context
from ..transfer.trees.sources import Listing, open_source
from ..transfer.trees.tree import UNNAMED, Tree
from . import cautions
from .attempts import Intent, deposit
from .checksums.choice import ListChoice
from .checksums.verdict import ChecksumVerdict
from .glancing import Glancing
from .inspection import Inspection
from .judging import Judge
from .next_version import NextVersion
from .options import PutOptions
from .preserving import with_facts
from .problems import check_room, gathered, raise_with_gathered_problems, storable
from .source_warnings import about_patterns, about_unfinished
from .takedowns import Screening, Takedowns
from .uploads.upload import Upload, tree_of

if TYPE_CHECKING:
    from .checksums.lists import ChecksumList
    from .resealing import Resealing
    from .vetting import Vetting


class FromIngest(NamedTuple):
    """What `ingest` has prepared for one of its many puts."""

    policy: Policy
    screening: Screening
    lists_beside: "Sequence[ChecksumList]"
    group: CommitGroup | None = None
    glancing: Glancing | None = None


def put(context: Context, options: PutOptions, from_ingest: FromIngest | None = None) -> PutResult:
    with ExitStack() as stack:
        listed = _ListedSource(context, options, from_ingest, stack)
        # The source alone is inspected first, since it may name the object.
        first = _Attempt(listed)
        intent = Intent(first.object_id, options, options.algorithm, dry_run=options.dry_run)

        def work(version: NextVersion) -> PutResult:
            # An attempt changes its inspection to fit the head, so a second one needs a new one.
            return (_Attempt(listed) if first.has_begun else first).store(version)

        if from_ingest is None or listed.vetting:
            result = deposit(context.root, intent, listed.pipeline, work)
            remarks = listed.vetting.concluded(result) if listed.vetting else []
            remarks += listed.upload.end() if listed.upload and not options.dry_run else ()
            return replace(result, findings=(*result.findings, *remarks))
        glancing = None if options.dry_run or options.draft else from_ingest.glancing
        glimpse = glancing.at(intent.id, first.sizes) if glancing else None
        result = deposit(context.root, intent, listed.pipeline, work, from_ingest.group, glimpse)
        if glancing:
            glancing.learn_from(result)
        return result


class _ListedSource:
    """The first step, and all else that stays the same however often the put is attempted."""

    def __init__(
        self, context: Context, options: PutOptions, ingest: FromIngest | None, stack: ExitStack
    ) -> None:
        self.options = options
        self.stack = stack
        prefix = as_text(options.prefix or "")
        self.prefix = prefix.rstrip("/") or prefix  # A lone slash stays, to be refused later.
        self.kind = choose_kind(options.kind, AUTO, PLAIN)
        if options.prune and (self.kind == PLAIN or options.reseal or not options.unpack):
            raise UsageError("--prune is for a differential E-ARK container, and needs --unpack")
        self.policy = (
            ingest.policy if ingest else make_policy(options.profile, options.allow_remote)
        )
        self.takedown_screening = ingest.screening if ingest else None
        self.checksum_lists = ListChoice(
            options, context.s3, ingest.lists_beside if ingest else None
        )
        self.pipeline = context.pipeline(options.progress, options.source)
        self.problems = Problems()
        self.upload = None
        if isinstance(options.source, Upload):
            if not (options.name or options.unpack):
                raise UsageError("an upload has no name of its own; give it one with name=")
            self.upload = tree_of(options.source, as_text(options.name or UNNAMED))
        source = self.upload or options.source
        opened = stack.enter_context(open_source(source, self._listing(context)))
        self.source = storable(opened, options.allow_empty, self.problems)
        self.version_block = options.metadata.block(f"Put {self.source.printable_label}".strip())
        if not options.dry_run:
            self.problems.raise_any()
        stack.push(partial(raise_with_gathered_problems, self.problems))
        self.vetting = self._vetted(context) if options.check_command else None

    def _vetted(self, context: Context) -> "Vetting":
        from .vetting import Vetting

        return Vetting(context.root, self.options, self.source)

    def _listing(self, context: Context) -> Listing:
        options = self.options
        return Listing(
            options.name,
            options.exclude,
            options.symlinks,
            options.unpack,
            context.s3,
            context.root.backend,
            keep_archive=self.kind != PLAIN,
            preserve=options.preserve,
            problems=self.problems,
            checks_access=options.dry_run,
            is_kept_in_view=self.checksum_lists.is_kept_in_view,
        )

    def gathering(self) -> AbstractContextManager[None]:
        """A dry run goes on after a refusal, so that it can name every problem."""
        return gathered(self.problems if self.options.dry_run else None)


class _Attempt:
    """The other four steps, for one head of the object."""

    def __init__(self, listed: _ListedSource) -> None:
        self._listed = listed
        self._options = options = listed.options
        self._pipeline = listed.pipeline
        self._inspection = inspection = Inspection(
            listed.source,
            listed.kind,
            listed.prefix,
            listed.pipeline,
            listed.stack,
            keeps_folders=options.preserve,
            policy=listed.policy,
            prunes=options.prune,
        )
        self._judge = Judge(inspection, listed.pipeline, options)
        check_logical_paths(inspection.tree.files.keys())
        self._checksums = listed.checksum_lists.checksums_for(
            inspection, listed.problems, listed.pipeline
        )
        self._seals: Resealing | None = None
        self._kept: State = {}
        """The head's files that stay, if the source is merged into it."""
        self.has_begun = False
        own_id = inspection.package.id
        if options.reseal:
            inspection.take_as_edit()
        # Refuse before the root is touched, unless the head may complete the package, or the
        # refusal is to name other problems too.
        if not options.merge and not options.dry_run and options.checksums is None:
            self._judge.refuse_if_known_broken()
        if (object_id := own_id if options.id is None else options.id) is None:
            raise UsageError(f"{listed.source.label} does not name itself, so give an ID")
        self.object_id = object_id

    @property
    def sizes(self) -> Collection[int | None]:
        return self._inspection.tree.files.values()

    def store(self, version: NextVersion) -> PutResult:
        self.has_begun = True
        self._inspect_with_head(version)
        takedowns = Takedowns(version, self._listed.takedown_screening)
        tree = self._inspection.tree
        takedowns.screen(tree, self._pipeline)
        wanted = self._wanted_digests()
        always = {*self._options.fixity_algorithms, *takedowns.algorithms}
        version.copier.copy(self._seals.to_copy if self._seals else tree, always, wanted)
        resealed = self._seals.apply() if self._seals else None
        verdict = self._judge_checksums(version)
        findings = [*self._judge_package(version, resealed), *verdict.findings]
        findings += takedowns.judge(tree)
        findings += about_unfinished(tree.files.keys(), wanted.keys())
        if self._listed.vetting:
            self._listed.vetting.confirm()
        result = self._commit(version, findings)
        if not (verdict.checks or verdict.doubts):
            return result
        # Doubts are added after the commit, so that `strict` cannot refuse the source for them.
        findings = [*result.findings, *verdict.doubts]
        return replace(result, checksums=tuple(verdict.checks), findings=tuple(findings))

    def _inspect_with_head(self, version: NextVersion) -> None:
        inspection, options = self._inspection, self._options
        kept = version.before if options.merge else {}
        if kept and not options.prune:
            check_logical_paths(kept.keys() | inspection.tree.files.keys())
        if version.before:
            inspection.follow(version.head_tree(), options.merge)
        if options.prune:
            kept = {path: digest for path, digest in kept.items() if path not in inspection.pruned}
            check_logical_paths(kept.keys() | inspection.tree.files.keys())
        self._kept = kept
        self._seals = self._resealing(version) if options.reseal else None
        if not options.dry_run:
            self._refuse_before_copying()

    def _resealing(self, version: NextVersion) -> "Resealing":
        from .resealing import Resealing

        seals = Resealing(version, self._kept, self._inspection.tree, self._pipeline)
        if seals.not_copied and self._options.checksums is not None:
            raise UsageError(
                f"--reseal may write {min(seals.not_copied)} anew, so --checksums cannot check it"
            )
        return seals

    def _refuse_before_copying(self) -> None:
        checksums = self._checksums
        strict = self._options.strict
        if checksums and checksums.is_hopeless(strict):
            # This raises. The files are hashed first, so that it can name every mismatch too.
            found = self._pipeline.digest_tree(self._inspection.members, checksums.wanted)
            checksums.judge(found.__getitem__, strict)
        self._judge.refuse_if_known_broken()

    def _wanted_digests(self) -> dict[str, Collection[str]]:
        """By logical path, so that each file is read once for every digest that is stated of it."""
        wanted = self._seals.wanted() if self._seals else dict(self._inspection.wanted())
        if self._checksums:
            for name, algorithms in self._checksums.wanted.items():
                path = join(self._listed.prefix, name)
                wanted[path] = {*algorithms, *wanted.get(path, ())}
        return wanted

    def _judge_checksums(self, version: NextVersion) -> ChecksumVerdict:
        prefix = self._listed.prefix
        verdict = ChecksumVerdict([])
        if self._checksums:
            in_head = {path.removeprefix(f"{prefix}/") for path in self._kept}
            with self._listed.gathering():
                verdict = self._checksums.judge(
                    lambda path: version.copier.digests(join(prefix, path)),
                    self._options.strict,
                    in_head,
                )
        return verdict

    def _judge_package(self, version: NextVersion, resealed: Tree | None) -> list[Finding]:
        with self._listed.gathering():
            if self._options.dry_run:
                self._judge.refuse_if_known_broken()
            self._judge.judge_copy(version.copier.state, version.copier.digests, resealed)
        about_seals = self._seals.findings if self._seals else []
        return [*self._inspection.findings, *self._judge.warnings, *about_seals]

    def _commit(self, version: NextVersion, findings: list[Finding]) -> PutResult:
        inspection, listed, seals = self._inspection, self._listed, self._seals
        state, about_facts = with_facts(
            version, self._kept, inspection.members.facts, listed.prefix
        )
        stated = set(self._checksums.algorithms if self._checksums else ())
        stated &= set(FIXITY_ALGORITHMS)
        asked_for = {
            *self._options.fixity_algorithms,
            *(stated if listed.checksum_lists.named else ()),
        }
        findings = [*findings, *about_facts, *about_patterns(inspection)]
        findings += _cautions(version, state, asked_for, self._options)
        free = None
        if self._options.dry_run:
            # This also raises all the problems that the dry run has gathered.
            free = check_room(version.backend, version.copier.bytes_written, listed.problems)
        result = version.commit(
            state,
            listed.version_block
            | {"message": listed.version_block["message"] + self._judge.remark()},
            fixity=inspection.fixity().union(asked_for, stated, seals.fixity if seals else ()),
            findings=findings,
            kinds=inspection.kinds or (["bagit"] if seals else []),
            strict=self._options.strict,
        )
        return result if free is None else replace(result, bytes_free=free)


def _cautions(
    version: NextVersion, state: State, fixity: set[str], options: PutOptions
) -> Iterator[Finding]:
    base, algorithm = version.base, options.algorithm
    if base.head and state == version.before:
        for name in sorted(fixity - {base.algorithm, *base.fixity}):
            message = f"no {name} was recorded, because that takes a new version"
            yield Finding("fixity-unrecorded", "warning", message)
    if not (options.prune and options.merge):
        yield from cautions.about_replacing(base, version.before, state)
    if algorithm != base.algorithm and not isinstance(options.digest, Unchosen):
        advice = "; 'upgrade --digest sha512' changes that" if algorithm == "sha512" else ""
        message = f"the object keeps {base.algorithm}, with which it was made{advice}"
        yield Finding("digest-kept", "warning", message)
