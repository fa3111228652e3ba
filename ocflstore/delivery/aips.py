"""Delivering E-ARK containers whose names say what they are: versions, parts and relatives."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..model.errors import RefusedError, UsageError
from ..model.file_facts import FACTS_FILE
from ..model.findings import Finding
from ..model.paths import join
from ..model.results import GetResult
from ..model.versions import version_number
from ..packages.eark.names import spellings_of
from ..root.open_object import OpenObject
from ..transfer.pipeline import Pipeline
from ..transfer.trees.tree import Tree, View
from .containers import difference, parts
from .export import Deliverable, Exporter, fail_if_urgent, is_folder, split_location
from .options import GetOptions
from .plan import DeliveryPlan, NoPackageError
from .selection import NO_FACTS_IN_PACKAGE, select


class _Aip:
    """One object's package. Its archives are open only when in use, as a family may be large."""

    def __init__(self, opened: OpenObject, form: str, options: GetOptions, pipeline: Pipeline):
        self._opened = opened
        self._form = form
        self._options = options
        self._pipeline = pipeline
        self.id = opened.inventory.id
        self.version = opened.inventory.resolve(options.version)
        self.children: list[str] = []
        self.findings: list[Finding] = []

    def _plan(self, version: str, stack: ExitStack) -> DeliveryPlan:
        options, whole = self._options, self._opened.tree(version)
        tree = select(whole, {}, options.paths, options.exclude, version).tree
        plan = DeliveryPlan(tree, self._opened.inventory.info(version), self._form, self._pipeline)
        plan.as_package("eark", stack)
        if FACTS_FILE in whole.state:
            plan.findings.append(NO_FACTS_IN_PACKAGE)
        return plan

    @contextmanager
    def containers(self) -> Iterator[dict[str, Deliverable]]:
        """What goes into each container, by the container's name."""
        options = self._options
        with ExitStack() as stack:
            plan = self._plan(self.version, stack)
            self.children, self.findings = plan.children, list(plan.findings)
            is_cut = options.split is not None or options.since is not None
            whole = plan.delivery(None, as_members=is_cut)
            number = version_number(self.version) or 0
            ending = "" if self._form == "dir" else f".{self._form}"
            if options.since is not None:
                whole, earlier = self._difference(whole, options.since, stack)
                ending = f"_d{number - earlier}{ending}"
                number = earlier
            stem = f"{plan.shape.name}_v{number}" if options.needs_archives else plan.shape.name
            if options.split is None:
                yield {stem + ending: whole}
            else:
                pieces = parts(whole, options.split, self._form)
                width = len(str(len(pieces)))  # so that a shell lists them in order
                yield {f"{stem}_b{n:0{width}}{ending}": each for n, each in enumerate(pieces, 1)}

    def _difference(
        self, whole: Deliverable, since: str | int, stack: ExitStack
    ) -> tuple[Deliverable, int]:
        """Return what has changed since an earlier version, and that version's number."""
        inventory = self._opened.inventory
        earlier = inventory.resolve(since)
        if (number := version_number(earlier) or 0) >= (version_number(self.version) or 0):
            raise UsageError(f"--since needs a version before {self.version}, not {earlier}")
        old = self._plan(earlier, stack).delivery(None, as_members=True).tree
        tree, findings = difference(old, whole.tree, inventory.algorithm, self._pipeline)
        self.findings += findings
        return whole._replace(tree=tree), number


class _Family:
    """A package, with its descendants if they are asked for."""

    def __init__(self, opened: OpenObject, form: str, options: GetOptions, pipeline: Pipeline):
        self._root = opened.root
        self._form = form
        self._options = options
        self._pipeline = pipeline
        self.members = [_Aip(opened, form, options, pipeline)]
        self.owners: dict[str, str] = {}
        """The id of each container's object."""
        self.missing: dict[str, str] = {}
        """The reason why each descendant that is left out could not be delivered."""
        self.files = self.bytes = 0

    def survey(self) -> None:
        """Find all members and their containers' names, so that a clash shows before any write."""
        seen = {self.members[0].id}
        found: list[_Aip] = []
        for aip in self.members:  # The list grows as children are found.
            try:
                with aip.containers() as containers:
                    for name, delivery in containers.items():
                        self._note(aip, name, delivery.tree)
            except NoPackageError:
                if not found:
                    raise
                self.missing[aip.id] = "its object holds no E-ARK package"
                continue
            found.append(aip)
            if not self._options.children:
                break
            for child in aip.children:
                stored = next(filter(self._root.has, spellings_of(child)), None)
                if stored is None:
                    self.missing.setdefault(child, f"{aip.id!r} lists it, and the root lacks it")
                elif stored not in seen:
                    seen.add(stored)
                    self.members.append(self._child(stored))
        self.members = found

    def _child(self, object_id: str) -> _Aip:
        whole = self._options._replace(version=None, paths=(), exclude=())
        return _Aip(OpenObject(self._root, object_id), self._form, whole, self._pipeline)

    def _note(self, aip: _Aip, name: str, tree: Tree) -> None:
        if (other := self.owners.setdefault(name, aip.id)) != aip.id:
            raise RefusedError(f"{other!r} and {aip.id!r} have one OBJID, and so one name, {name}")
        self.files += len(tree.files)
        self.bytes += sum(filter(None, tree.files.values()))

    def findings(self) -> list[Finding]:
        parent, *others = self.members
        of_others = [
            item._replace(message=f"in {aip.id!r}: {item.message}")
            for aip in others
            for item in aip.findings
        ]
        missing = [
            Finding("child-missing", "warning", f"{child!r} was not delivered: {reason}")
            for child, reason in self.missing.items()
        ]
        return parent.findings + of_others + missing

    def _exporter(self, delivery: Deliverable) -> Exporter:
        return Exporter(delivery, self._root.backend, self._pipeline, self._options)

    def to_archives(self, location: Any, own_name: str | None) -> None:
        names = [own_name] if own_name else list(self.owners)
        with self._exporter(Deliverable(View({}), "")).receiving(location, names) as destination:
            for aip in self.members:
                with aip.containers() as containers:
                    for name, delivery in containers.items():
                        self._exporter(delivery).into(destination, own_name or name, self._form)

    def to_stream(self, stream: Any) -> None:
        with self.members[0].containers() as containers:
            self._exporter(*containers.values()).to_stream(stream, self._form)

    def to_folders(self, location: Any) -> list[Finding]:
        places: dict[str, tuple[Tree, str]] = {}
        folders: list[str] = []
        with ExitStack() as stack:
            for aip in self.members:
                for name, delivery in stack.enter_context(aip.containers()).items():
                    tree = delivery.tree
                    places |= {join(name, path): (tree, path) for path in tree.files}
                    folders += (join(name, folder) for folder in delivery.folders)
            packages = dict.fromkeys(self.owners, "eark")
            exporter = self._exporter(
                Deliverable(View(places), "", folders=folders, packages=packages)
            )
            exporter.to_folder(location)
        return exporter.findings


def get_aips(
    opened: OpenObject, dest: Any, form: str, options: GetOptions, pipeline: Pipeline
) -> GetResult:
    family = _Family(opened, form, options, pipeline)
    family.survey()
    names, findings = tuple(family.owners), family.findings()
    fail_if_urgent(findings, options.strict)
    if form == "dir":
        findings += family.to_folders(dest)
    elif hasattr(dest, "write"):
        family.to_stream(dest)
        names = ()
    elif str(dest)[-4:].lower() in (".tar", ".zip") and not is_folder(dest):
        family.to_archives(*split_location(dest))
        names = ()
    else:
        family.to_archives(dest, None)
    parent = family.members[0]
    return GetResult(
        id=parent.id,
        version=parent.version,
        files=family.files,
        bytes=family.bytes,
        destination=f"{str(dest).rstrip('/')}/{names[0]}" if len(names) == 1 else None,
        findings=tuple(findings),
        containers=names,
        missing=tuple(family.missing),
    )
