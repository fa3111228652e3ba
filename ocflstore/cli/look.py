"""ls, log, diff, info, path and layouts."""

import json
from typing import Any

import click

from ..model.display import size
from ..model.errors import UsageError
from . import shared
from .output import plain
from .session import Session, command


@command("ls", "ark:12345/6")
@click.argument("id", required=False)
@shared.version_option
def ls(session: Session, id: str | None, version: str | None) -> None:
    """List the objects, or an object's files."""
    if id is None:
        if version:
            raise UsageError("--version needs an ID")
        for object_id in session.open():
            session.show({"id": object_id}, object_id)
        return
    for path, digest in session.object(id, version).files(version).items():
        session.show(
            {"path": path, "digest": digest}, f"{digest}  {path}" if session.verbose else path
        )


@command("log", "ark:12345/6 report.pdf")
@click.argument("id")
@click.argument("path", required=False)
def log(session: Session, id: str, path: str | None) -> None:
    """Show the history of an object or of one file, oldest first."""
    stored = session.object(id)
    session.note_spelling((path or "").rstrip("/"), stored.files)
    for entry in stored.log(path):
        mutable = stored.mutable_head and entry.version == stored.head
        name = entry.version + (" (mutable HEAD)" if mutable else "")
        session.show(
            {**entry._asdict(), "mutable_head": mutable},
            "  ".join(filter(None, (name, entry.created, entry.user, entry.message))),
        )


@command("diff", "ark:12345/6 v1 v2")
@click.argument("id")
@click.argument("first", metavar="[V1", required=False)
@click.argument("second", metavar="[V2]]", required=False)
@click.option("--source", type=click.Path(readable=False), help="Compare with this source.")
@shared.source_options
def diff(session: Session, **options: Any) -> None:
    """Show changes between versions, or from a version to a source.

    With no version: what the head changed. With one: from it to the head.
    """
    for change in session.open().diff(**options):
        session.show(change, shared.change_line(change))


@command("info", "ark:12345/6")
@click.argument("id", required=False)
@click.option("--probe", is_flag=True, help="Try how well the storage keeps writers apart.")
def info(session: Session, id: str | None, probe: bool) -> None:
    """Summarise the root or an object."""
    if probe and id is not None:
        raise UsageError("--probe is about the root, so it takes no ID")
    record = plain(session.open().info(probe=probe) if id is None else session.object(id).info())
    lines = _outline({**record, "packages": None}, "")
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
        parameters = {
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
