"""Deciding what `get` delivers: a version's files as they are, or as a package."""

import re
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from ..backends.locate import as_local, is_local
from ..model.errors import ArchivedError, CorruptObjectError, UsageError
from ..model.file_facts import FACTS_FILE
from ..model.findings import Finding
from ..model.log import log
from ..model.paths import as_list
from ..model.results import GetResult
from ..model.versions import Moment, last_second_of
from ..packages.bagit.names import DECLARATION
from ..packages.registry import PLAIN, choose_kind, implied_folders
from ..root.open_object import OpenObject
from ..root.root import Root
from ..root.version_tree import VersionTree
from ..transfer.pipeline import Pipeline
from .export import Exporter, fail_if_urgent, is_folder, split_location
from .options import GetOptions, check_options, chosen_format
from .past import head_at
from .plan import DeliveryPlan
from .selection import NO_FACTS_IN_PACKAGE, Selection, select


def get_as_of(
    root: Root, object_id: str, dest: Any, at: Moment, options: GetOptions, pipeline: Pipeline
) -> GetResult:
    if options.version is not None or options.children:
        raise UsageError(
            "--at chooses the version, so it goes with neither --version nor --children"
        )
    second = last_second_of(at)
    then = head_at(OpenObject(root, object_id, with_draft=False).inventory, second)
    result = get(root, object_id, dest, options._replace(version=then.version), pipeline)
    return replace(result, findings=(*then.findings, *result.findings))


def get(
    root: Root, object_id: str, dest: Any, options: GetOptions, pipeline: Pipeline
) -> GetResult:
    # An iterator would be used up by the first of several passes.
    options = options._replace(paths=as_list(options.paths), exclude=as_list(options.exclude))
    opened = OpenObject(root, object_id, options.version)
    version = opened.inventory.info(opened.inventory.resolve(options.version))
    kind = choose_kind(options.kind or PLAIN, PLAIN)
    form = chosen_format(options, kind, dest)
    check_options(options, kind, form, dest)
    if options.names_containers:
        from .aips import get_aips

        return get_aips(opened, dest, form, options, pipeline)
    tree = opened.tree(options.version)
    tree, facts, notes = selection_for(tree, version.version, dest, form, kind, options)
    is_whole = not options.paths
    with ExitStack() as stack:
        plan = DeliveryPlan(tree, version, form, pipeline)
        if kind == PLAIN:
            folders = {path for path, each in facts.items() if path and each.kind == "folder"}
            implied = implied_folders(tree.state) if is_whole and not options.raw else []
            plan.folders = sorted(folders.union(implied).difference(facts.keys() - folders))
        else:
            plan.as_package(kind, stack, options.bagit_version)
        location, file_name, is_named_by_us = _archive_target(dest, plan, form)
        fail_if_urgent([*notes, *plan.findings], options.strict)
        is_package = kind != PLAIN or (is_whole and DECLARATION in tree.state)
        packages = {"": kind} if is_package else {}
        delivery = plan.delivery(file_name)._replace(facts=facts, packages=packages)
        exporter = Exporter(delivery, root.backend, pipeline, options)
        if form == "dir":
            exporter.to_folder(dest)
        elif file_name is None:
            exporter.to_stream(dest, form)
        else:
            advice = ""
            if kind == "eark" and is_named_by_us:
                advice = "--numbered puts the version into its name"
            with exporter.receiving(location, [file_name], advice) as destination:
                exporter.into(destination, file_name, form)
    log.info("%s: delivered %s", object_id, version.version)
    return GetResult(
        id=opened.inventory.id,
        version=version.version,
        files=len(delivery.tree.files) + len(delivery.generated),
        bytes=sum(filter(None, delivery.tree.files.values()))
        + sum(map(len, delivery.generated.values())),
        destination=f"{str(dest).rstrip('/')}/{file_name}" if is_named_by_us else None,
        findings=(*notes, *plan.findings, *exporter.findings),
        containers=(file_name,) if file_name and is_named_by_us else (),
    )


def selection_for(
    tree: VersionTree, version: str, dest: Any, form: str, kind: str, options: GetOptions
) -> Selection:
    facts = None
    notes: list[Finding] = []
    can_restore = form == "tar" or (form == "dir" and is_local(as_local(dest)))
    if kind == PLAIN and not options.raw and can_restore:
        facts, notes = tree.read_facts()
        # A sound file that merely has this name is somebody's data, and is delivered.
        if facts is not None or _is_facts_file_unreadable(tree):
            tree = tree.without_facts()
    elif kind != PLAIN and FACTS_FILE in tree.state:
        notes.append(NO_FACTS_IN_PACKAGE)
    elif not options.raw and FACTS_FILE in tree.state:
        message = (
            "only a local folder or a tar takes dates, modes and links, so they are in this file"
        )
        notes.append(Finding("not-restored", "warning", message, FACTS_FILE))
    if form == "dir" and options.format is None and re.search(r"\.(zip|tar)$", str(dest), re.I):
        message = f"this is a folder; for an archive, add --format {str(dest)[-3:].lower()}"
        notes.append(Finding("is-folder", "note", message))
    chosen = select(tree, facts or {}, options.paths, options.exclude, version).restored()
    if options.safe_names:
        chosen = chosen.under_safe_names()
    if form == "dir":
        chosen = chosen.without_overlong_paths()
    return chosen._replace(notes=notes + chosen.notes)


def _is_facts_file_unreadable(tree: VersionTree) -> bool:
    if FACTS_FILE not in tree.state:
        return False
    try:
        for _ in tree.chunks(FACTS_FILE):
            pass
    except (CorruptObjectError, ArchivedError):
        return True
    return False


def _archive_target(dest: Any, plan: DeliveryPlan, form: str) -> tuple[Any, str | None, bool]:
    """Where an archive goes, its file name if it has one, and whether we chose that name."""
    if form == "dir" or hasattr(dest, "write"):
        return dest, None, False
    if is_folder(dest):
        extension = plan.shape.zip_extension if form == "zip" else ".tar"
        return dest, plan.shape.name + extension, True
    folder, name = split_location(dest)
    return folder, name, False
