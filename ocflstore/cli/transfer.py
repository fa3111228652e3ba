"""init, put, get and cat."""

import sys
from functools import partial
from typing import Any

import click

from ..model.display import count, size
from ..model.errors import UsageError
from . import deposit_options, shared, units
from .session import Session, command


@command("init", "--root archive --layout 0003")
@click.option("--layout", default="pairtree", metavar="NAME", help="pairtree, or see 'layouts'.")
@shared.settings_option
@click.option("--spec", type=click.Choice(["1.1", "1.0"]), default="1.1", help="The OCFL version.")
@click.option("--no-journal", is_flag=True, help="Keep the record of checks outside the root.")
def init(session: Session, no_journal: bool, **options: Any) -> None:
    """Make a storage root."""
    info = session.create(journal=not no_journal, **options).info()
    session.report(info, f"made an OCFL {info.spec} root at {info.root}, with {info.layout}")


@command("put", 'incoming/report ark:12345/6 -m "First deposit"')
@click.argument("source", type=click.Path(readable=False, allow_dash=True))
@click.argument("id", required=False)
@deposit_options.source_options
@deposit_options.object_options
@shared.init_option
@click.option("--merge", is_flag=True, help="Add to the head's files instead of replacing them.")
@click.option("--prefix", metavar="PATH", type=units.inner_path, help="Store below this folder.")
@click.option("--name", help="The name for a single file or stdin.")
@click.option(
    "--checksums",
    metavar="FILE|auto",
    help="Refuse the source unless it matches this list, or those that came with it.",
)
@deposit_options.reseal_option
@click.option("--prune", is_flag=True, help="Remove what a differential's METS no longer lists.")
@shared.parts_option
def put(
    session: Session,
    source: str,
    id: str | None,
    init: bool,
    parts: tuple[str, ...],
    **options: Any,
) -> None:
    """Store a folder, file, archive or stdin as an object's next version.

    SOURCE is the version's whole state; '-' is stdin. An unchanged source makes no version.
    A package is checked as it is stored, and if it names itself, ID may be left out.
    """
    from ..deposit.options import PutOptions
    from ..store.first_put import put_making_root

    with session.progress("Storing"):
        given = shared.source_of(source, parts)
        if init:
            chosen = PutOptions(given, id, **options)
            result = put_making_root(session.location, session.s3, session.jobs, chosen)
        else:
            result = session.open().put(given, id, **options)
    shared.report_put(session, result, options["dry_run"])


@command("get", "ark:12345/6 restored --version v1")
@click.argument("id", required=False, metavar="ID")
@click.argument("dest", required=False, metavar="DEST")
@shared.version_option
@click.option("--at", metavar="DATE", help="The version that was the head then.")
@click.option("--all", "is_all", is_flag=True, help="Every object, each in a folder. Give no ID.")
@click.option("--id", "pattern", metavar="GLOB", help="With --all, only the objects that match.")
@click.option(
    "--path",
    "paths",
    metavar="GLOB",
    type=units.inner_path,
    multiple=True,
    help="Only what matches.",
)
@shared.exclude_option
@click.option("--raw", is_flag=True, help="The stored files as they are; restore no dates.")
@click.option("--safe-names", is_flag=True, help="Change names that Windows cannot hold.")
@click.option("--overwrite", is_flag=True, help="Replace files in DEST.")
@click.option("--format", type=click.Choice(["dir", "tar", "zip"]), help="Default: dir.")
@click.option("--as", "kind", metavar="KIND", help=f"{shared.KINDS}.")
@click.option("--bagit-version", metavar="1.0|0.97", help="bagit: for a new bag. Default: 1.0.")
@click.option("--split", metavar="SIZE", type=units.size, help="eark: parts of at most this size.")
@click.option("--since", metavar="V", help="eark: a container with the difference from V.")
@click.option("--children", is_flag=True, help="eark: all its descendants too.")
@click.option("--numbered", is_flag=True, help="eark: put the version into the name, as _v3.")
@click.option("--strict", is_flag=True, help="Fail on warnings of loss, such as a missing child.")
def get(
    session: Session,
    id: str | None,
    dest: str | None,
    is_all: bool,
    pattern: str | None,
    **options: Any,
) -> int:
    """Write a version out, verifying every digest.

    DEST is a new or empty folder, an archive's name or the folder for it, or '-' to stream
    an archive. '--as bagit' wraps any object in a bag. 'get --all DEST' writes the whole archive.
    """
    if is_all and id is not None and dest is None:
        return _get_all(session, id, pattern, options)
    if is_all or id is None or dest is None or pattern is not None:
        raise click.UsageError("Give an ID and a DEST, or else --all DEST and perhaps --id.")
    if dest == "-" and (session.json or sys.stdout.isatty()):
        raise UsageError("an archive on stdout needs a pipe or a file, and cannot go with --json")
    with session.progress("Fetching"):
        target = sys.stdout.buffer if dest == "-" else dest
        result = session.open().get(id, target, **options)
    session.warn(result.findings)
    if dest != "-":
        amount = f"{count(result.files, 'file')}, {size(result.bytes)}"
        names = [f"  {name}" for name in result.containers] if not result.destination else []
        line = f"{id}: wrote {result.version} to {result.destination or dest}: {amount}"
        session.report(result, line, *names)
    return 0


def _get_all(session: Session, dest: str, pattern: str | None, options: dict[str, Any]) -> int:
    from ..jobs.get_all import get_all
    from .job_runs import JobRun

    names = ("at", "exclude", "overwrite", "raw", "safe_names", "strict")
    taken = {name: options.pop(name) for name in names}
    if dest == "-" or any(value not in (None, False, (), "dir") for value in options.values()):
        raise UsageError(
            "--all writes plain folders, so it takes no version, path or package option"
        )
    session.command = "get --all"
    return JobRun(session, taken).run(partial(get_all, session.open(), dest, id=pattern))


@command("cat", "ark:12345/6 report.pdf > report.pdf")
@click.argument("id")
@click.argument("path")
@shared.version_option
def cat(session: Session, id: str, path: str, version: str | None) -> None:
    """Write one file to stdout, verified.

    The end of the file is held back until its digest has matched. PATH may be a bag:// URI.
    """
    stored = session.object(id, version)
    session.note_spelling(path, lambda: stored.files(version))
    sys.stdout.buffer.writelines(stored.chunks(path, version))
