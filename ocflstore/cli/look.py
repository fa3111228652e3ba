"""ls, log, diff, info, path and layouts."""

import json
import os
import stat
from collections.abc import Iterable
from typing import Any

import click

from ..model.display import count, plain, size
from ..model.errors import UsageError
from ..model.versions import created_at, seconds_since
from . import shared
from .session import Session, command


@command("ls", "--long")
@click.argument("id", required=False)
@shared.version_option
@click.option("-l", "--long", is_flag=True, help="With sizes, and each object's head.")
@shared.question_options
def ls(
    session: Session, id: str | None, version: str | None, long: bool, cached: bool, as_csv: bool
) -> None:
    """List the objects, or an object's files."""
    if id is not None:
        _list_files(session, id, version, long, as_csv)
    elif version:
        raise UsageError("--version needs an ID")
    else:
        _list_objects(session, long, cached, as_csv)


def _list_files(session: Session, id: str, version: str | None, long: bool, as_csv: bool) -> None:
    stored = session.object(id, version)
    show = session.listing("path digest size" if long else "path digest", as_csv)
    sizes = stored.sizes(version) if long else {}
    for path, digest in stored.files(version).items():
        record: dict[str, Any] = {"path": path, "digest": digest}
        line = f"{digest}  {path}" if session.verbose else path
        if long:
            record["size"] = sizes[path]
            line = f"{shared.size_or_lost(sizes[path]):>10}  {line}"
        show(record, line)


def _list_objects(session: Session, long: bool, cached: bool, as_csv: bool) -> None:
    store = session.open()
    show = session.listing("id head modified files bytes" if long else "id", as_csv)
    if long:
        for item in store.summaries(cached=cached):
            amount = f"{count(item.files, 'file'):>13}  {size(item.bytes):>10}"
            show(item, f"{item.head:>5}  {item.modified[:10]}  {amount}  {item.id}")
        return
    if as_csv or not stat.S_ISREG(os.fstat(1).st_mode):
        session.end_progress()  # The lines show the progress, and a bar would garble a pager.
    ids = (item.id for item in store.summaries(cached=True)) if cached else store
    for object_id in ids:
        show({"id": object_id}, object_id)


@command("log", "ark:12345/6 report.pdf")
@click.argument("id", required=False)
@click.argument("path", required=False)
@shared.since_option
@shared.question_options
def log(
    session: Session,
    id: str | None,
    path: str | None,
    since: str | None,
    cached: bool,
    as_csv: bool,
) -> None:
    """Show the history of an object or of one file, oldest first.

    With --since and no ID, show the new versions of all objects.
    """
    records: Iterable[dict[str, Any]]
    if id is not None:
        stored = session.object(id)
        session.note_spelling((path or "").rstrip("/"), stored.files)
        records = [
            {
                **entry._asdict(),
                "mutable_head": stored.mutable_head and entry.version == stored.head,
            }
            for entry in stored.log(path)
            if since is None or (created_at(entry.created) or 0) >= seconds_since(since)
        ]
    elif since is not None:
        records = (entry._asdict() for entry in session.open().log(since, cached=cached))
    else:
        raise UsageError("give an ID, or --since for the whole root")
    columns = "version created message user address mutable_head"
    show = session.listing(f"id {columns}" if id is None else columns, as_csv)
    for record in records:
        name = record["version"]
        if record["mutable_head"]:
            name += " (draft, a mutable HEAD)"
        words = (record.get("id"), name, record["created"], record["user"], record["message"])
        show(record, "  ".join(filter(None, words)))


@command("diff", "ark:12345/6 v1 v2")
@click.argument("id")
@click.argument("first", metavar="[V1", required=False)
@click.argument("second", metavar="[V2]]", required=False)
@click.option("--source", type=shared.FILE, help="Compare with this source.")
@shared.listing_options
def diff(session: Session, **options: Any) -> None:
    """Show changes between versions, or from a version to a source.

    With no version: what the head changed. With one: from it to the head.
    """
    with session.progress("Comparing"):
        changes = session.open().diff(**options)
    for change in changes:
        session.show(change, shared.change_line(change))


@command("info", "ark:12345/6")
@click.argument("id", required=False)
@click.option("--probe", is_flag=True, help="Try what the storage lacks, such as locks.")
def info(session: Session, id: str | None, probe: bool) -> None:
    """Summarise the root or an object."""
    if probe and id is not None:
        raise UsageError("--probe is about the root, so it takes no ID")
    record = plain(session.open().info(probe=probe) if id is None else session.object(id).info())
    lines = _outline({**record, "packages": None, "findings": None}, "")
    for found in record.get("findings", ()):
        lines.append(f"{found['severity']}: {found['code']}: {found['message']}")
    for package in record.get("packages", ()):
        facts = {"id": package["id"], "path": package["path"] or None, **package["details"]}
        lines += [f"{package['kind']} package:", *_outline(facts, "  ")]
    session.show(record, *lines)


def _outline(record: dict[str, Any], indent: str) -> list[str]:
    lines = []
    for key, value in record.items():
        if value is None or value is False or value in ([], {}):
            continue
        label = f"{indent}{key.replace('_', ' ')}:"
        if isinstance(value, dict):
            lines += [label, *_outline(value, indent + "  ")]
        elif isinstance(value, list) and isinstance(value[0], dict):
            lines += [label, *(f"{indent}  {_one_line(item)}" for item in value)]
        else:
            lines.append(f"{label:18} {size(value) if key.endswith('bytes') else _text(value)}")
    return lines


def _one_line(record: dict[str, Any]) -> str:
    words = (key if value is True else _text(value) for key, value in record.items() if value)
    return "  ".join(words)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return "yes" if value is True else str(value)


@command("path", "ark:12345/6")
@click.argument("id")
def path(session: Session, id: str) -> None:
    """Show where an identifier's object lies, below the root."""
    found = session.open().path(id)
    session.show({"id": id, "path": found}, found)


@command("layouts", "")
def layouts(session: Session) -> None:
    """List the installed layouts and their parameters."""
    from ocflstore_layouts import Pairtree, installed_layouts

    for layout in installed_layouts():
        name = "pairtree" if layout is Pairtree else layout.name
        description = getattr(layout, "description", "")
        parameters: dict[str, dict[str, Any]] = {
            key: {"default": parameter.default, "description": parameter.description}
            for key, parameter in layout.parameters.items()
        }
        session.show(
            {
                "name": name,
                "extension": layout.name,
                "description": description,
                "parameters": parameters,
            },
            f"{name}: {description}",
            *(_parameter_line(key, **parameter) for key, parameter in parameters.items()),
        )


def _parameter_line(key: str, default: Any, description: str) -> str:
    setting = key if default is None else f"{key}={json.dumps(default)}"
    return f"    {setting}: {description}"
