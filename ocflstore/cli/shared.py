"""Options and output that several commands have in common."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import click

from ..model.display import count, plain, size
from . import units
from .session import Session, options

if TYPE_CHECKING:
    from ..backends.locate import Deposited
    from ..model.changes import Change
    from ..model.results import ChecksumCheck, PutResult

KINDS = "bagit, eark, dataconservancy, robundle, iirds, rocrate or mets"
FILE = click.Path(readable=False)
"""click does not check it, so that the library reports a failure with its own exit code."""
_MARKS = {"added": "A", "modified": "M", "removed": "D", "renamed": "R"}

version_option = click.option("--version", metavar="V", help="v3, 3 or head (the default).")
dry_run_option = click.option("--dry-run", is_flag=True, help="Show what would be done.")
csv_option = click.option("--csv", "as_csv", is_flag=True, help="Print a table for a spreadsheet.")
question_options = options(
    click.option("--cached", is_flag=True, help="Answer from the catalogue as it was last seen."),
    csv_option,
)
replicas_option = click.option(
    "--replica", "replicas", metavar="ROOT", multiple=True, help="Default: a named root's own."
)
since_option = click.option(
    "--since", metavar="DATE", type=units.moment, help="As 2030-01-31, 2030-01 or 30d."
)
state_option = click.option(
    "--state", metavar="FILE", type=FILE, help="Where a root without a journal has one."
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, such as tcp://host:8786."
)
init_option = click.option("--init", is_flag=True, help="Make the root if there is none.")
parts_option = click.option(
    "--part", "parts", metavar="FILE", multiple=True, help="A further container of the package."
)
exclude_option = click.option(
    "--exclude",
    metavar="GLOB",
    type=units.inner_path,
    multiple=True,
    help="Leave out what matches.",
)
ids_argument = click.argument("ids", metavar="[ID]...", nargs=-1)
person_options = options(
    click.option("--user", metavar="NAME", help="Default: $OCFLSTORE_USER, or the login name."),
    click.option("--address", metavar="URI", help="Or an e-mail. Default: $OCFLSTORE_ADDRESS."),
)
authorship_options = options(
    click.option("-m", "--message", help="Why the version was made."), person_options
)
created_option = click.option(
    "--created", metavar="TIME", help="Such as 2030-01-31T09:30:00Z. Default: now."
)
metadata_options = options(authorship_options, created_option)
verify_option = click.option(
    "--verify/--no-verify",
    default=None,
    help="Read the stored files that are reused. Default: on a disk, and not in a bucket.",
)
expect_head_option = click.option(
    "--expect-head", metavar="V|none", help="Fail unless this is the head."
)
expect_revision_option = click.option(
    "--expect-revision",
    metavar="R|none",
    default="any",
    help="Fail unless the draft has this revision, as 'info ID' shows it.",
)
listing_options = options(
    exclude_option,
    click.option(
        "--symlinks",
        type=click.Choice(["refuse", "follow", "skip"]),
        default="refuse",
        help="What to do with symbolic links. Default: refuse.",
    ),
    click.option("--unpack", is_flag=True, help="Take an archive's members, not the archive."),
)


package_options = options(
    click.option(
        "--kind",
        metavar="KIND",
        default="auto",
        help=f"auto (the default), plain, {KINDS}.",
    ),
    click.option("--profile", metavar="FILE", help="A BagIt profile that the bag must meet."),
    click.option("--allow-remote", is_flag=True, help="Only warn of files that are elsewhere."),
    click.option(
        "--strict", is_flag=True, help="Fail on a package's warnings, and on those of loss."
    ),
)


def source_of(source: str, parts: tuple[str, ...]) -> Deposited:
    if parts:
        return [source, *parts]
    return sys.stdin.buffer if source == "-" else source


def verdict(valid: bool) -> str:
    return "valid" if valid else "INVALID"


def key_values(_context: Any, _parameter: Any, pairs: tuple[str, ...]) -> dict[str, str]:
    if not all("=" in pair for pair in pairs):
        raise click.BadParameter("write it as KEY=VALUE.")
    return {key: value for key, _, value in (pair.partition("=") for pair in pairs)}


settings_option = click.option(
    "--set",
    "layout_options",
    metavar="KEY=VALUE",
    multiple=True,
    callback=key_values,
    help="A parameter of the layout.",
)


def change_line(change: Change) -> str:
    origin = f"{change.old_path} -> " if change.old_path else ""
    return f"{_MARKS[change.change]} {origin}{change.path}"


def put_record(result: PutResult, dry_run: bool = False) -> dict[str, Any]:
    """The list of changes can be long, so only a dry run has it."""
    fields = {key: value for key, value in vars(result).items() if dry_run or key != "changes"}
    return dict(plain(fields))


def _checked(check: ChecksumCheck) -> str:
    text = f"{count(check.files, 'file')} checked against {check.list}"
    return f"{text}, {check.different:,} DIFFERENT" if check.different else text


def change_counts(result: PutResult) -> str:
    return f"{result.added:,} added, {result.modified:,} modified, {result.removed:,} removed"


def put_line(result: PutResult, dry_run: bool = False) -> str:
    notes = []
    if lost := sum(finding.code == "damaged-content" for finding in result.findings):
        notes.append(f"{count(lost, 'file')} DAMAGED")
    if result.healed:
        verb = "would heal" if dry_run else "healed"
        notes.append(f"{verb} {count(result.healed, 'stored file')}")
    if not result.verified:
        notes.append("not all reused files were read, only seen to be there")
    notes += map(_checked, result.checksums)
    version = f"the draft {result.version}" if result.draft else result.version
    if not result.changed:
        state = "no new version after" if result.healed or lost else "unchanged at"
        return "; ".join([f"{result.id}: {state} {version}", *notes])
    parts = [change_counts(result)]
    if result.deduplicated:
        parts.append(f"{count(result.deduplicated, 'file')} deduplicated")
    if not dry_run:
        parts.append(f"{size(result.bytes_written)} written")
    else:
        free = "" if result.bytes_free is None else f", of {size(result.bytes_free)} free"
        parts.append(f"{size(result.bytes_needed)} needed{free}")
    layers = f" ({', '.join(result.kinds)})" if result.kinds else ""
    verb = "would store" if dry_run else "stored"
    return f"{result.id}: {verb} {version}{layers}: {'; '.join(parts + notes)}"


def report_put(session: Session, result: PutResult, dry_run: bool = False) -> None:
    session.warn(result.findings)
    details = map(change_line, result.changes) if dry_run or session.verbose else ()
    session.report(put_record(result, dry_run), *details, put_line(result, dry_run))


def size_or_lost(number: int | None) -> str:
    return "lost" if number is None else size(number)
