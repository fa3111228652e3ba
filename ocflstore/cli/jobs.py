"""ingest, audit, sync, repair and migrate."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from ..model.display import plain, size
from ..model.errors import OcflStoreError, UsageError
from ..model.findings import Finding, unmissable
from . import deposit_options, shared, units
from .session import Session, command

if TYPE_CHECKING:
    from ..jobs.report import JobItem, JobSummary

_OF_THE_RUN = ("list-columns", "digest-kept")
_FILE = click.Path(readable=False)
_scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, such as tcp://host:8786."
)
_init_option = click.option("--init", is_flag=True, help="Make the root if there is none.")


def _record(item: JobItem, is_audit: bool) -> dict[str, Any]:
    record = {key: value for key, value in vars(item).items() if key != "put"}
    if item.ok or item.status in ("invalid", "vanished"):
        del record["error"]
    if item.id_from is None:
        del record["id_from"]
    if is_audit:
        record["valid"] = item.ok
    return dict(plain(record)) | (shared.put_record(item.put) if item.put else {})


def _report(
    session: Session, dry_run: bool, replica: str | None, said: set[Finding], item: JobItem
) -> None:
    name = item.id or item.source or item.path or "the storage root"
    name += f" ({replica})" if replica else ""
    if item.put:
        line = shared.put_line(item.put, dry_run)
        if item.id_from == "package":
            line += f"; the id is from the package in {item.source}"
    else:
        is_change = dry_run and item.status in ("copied", "repaired", "reconciled", "moved")
        is_change |= (
            dry_run
            and item.status == "removed"
            and bool(item.message)
            and session.command == "sync"
        )
        status = f"would be {item.status}" if is_change else item.status
        source = f" ({item.source})" if item.source and item.id else ""
        words = (status if item.ok else status.upper(), " ".join(item.versions), item.message)
        line = f"{name}{source}: {': '.join(filter(None, words))}"
    record = _record(item, session.command == "audit") if session.json else None
    record = record and record | ({"replica": replica} if replica else {})
    findings = list(item.findings)
    is_routine = not session.verbose and item.status in ("valid", "cold", "unchanged")
    if item.ok and (session.quiet or is_routine):
        findings = unmissable(findings) + [
            f for f in findings if f.code in _OF_THE_RUN and not session.quiet
        ]
    findings = [f for f in findings if f not in said]
    said.update(finding for finding in findings if finding.code == "list-columns")
    is_shown = not item.ok or unmissable(findings)
    (session.show if is_shown else session.report)(record, line, *session.finding_lines(findings))


def _run(
    session: Session,
    job: Callable[..., JobSummary],
    options: dict[str, Any],
    replica: str | None = None,
    watch: Callable[[JobItem], None] = lambda item: None,
) -> int:
    """`replica` is named in each line, where the user has not chosen one."""
    options, said = dict(options), set[Finding]()

    def on_item(item: JobItem) -> None:
        watch(item)
        _report(session, dry_run, replica, said, item)

    dry_run = options.get("dry_run", False)
    with ExitStack() as stack:
        if address := options.pop("scheduler", None):
            from ..jobs.cluster import dask_executor

            options["executor"], options["in_flight"] = stack.enter_context(dask_executor(address))
        summary = job(on_item=on_item, **options)
    counts = [f"{number:,} {status}" for status, number in sorted(summary.counts.items())]
    amount = f"; {size(summary.bytes)}" if summary.bytes else ""
    title = f"{session.command}{f' {replica}' if replica else ''}{' (dry run)' * dry_run}"
    line = f"{title}: {', '.join(counts) or 'nothing to do'}{amount}"
    if not session.quiet or not summary.ok:
        session.aside(line) if session.json else session.show(None, line)
    return 0 if summary.ok else 1


def _with_each(names: Iterable[str], run: Callable[[str], int]) -> int:
    """A replica that cannot be used does not keep the job from the others."""
    code, errors = 0, {}
    for name in names:
        try:
            code = max(code, run(name))
        except OcflStoreError as error:
            errors[name] = error
    if errors:
        message = "; ".join(f"{name}: {error}" for name, error in errors.items())
        first = next(iter(errors.values()))
        raise type(first)(message) from first
    return code


@command("ingest", "/srv/drop --id-template 'ark:12345/{stem}' --min-age 1h")
@click.argument("folder", required=False, type=_FILE)
@click.option("--list", "list_file", metavar="FILE", type=_FILE, help="A CSV or JSON Lines list.")
@click.option("--encoding", metavar="NAME", help="Of the list, such as cp1251.")
@click.option(
    "--column",
    "columns",
    metavar="FIELD=HEADING",
    multiple=True,
    callback=shared.key_values,
    help="The list's own heading for a field, as in 'id=Accession No'.",
)
@click.option(
    "--if-exists",
    type=click.Choice(["replace", "merge", "skip", "fail"]),
    default="replace",
    help="What to do if the object exists. Default: replace.",
)
@click.option("--id-template", default="{name}", help="With {name} (the default) or {stem}.")
@click.option(
    "--id-from",
    type=click.Choice(["package", "template"]),
    default="package",
    help="Which gives the id if a package names itself. Default: package.",
)
@click.option("--min-age", type=units.duration, help="Leave what has changed within this time.")
@click.option("--trust-mtime", is_flag=True, help="Do not read sources that are untouched.")
@click.option("--cache", metavar="FILE", type=_FILE, help="For --trust-mtime and --min-age.")
@_init_option
@click.option(
    "--checksums",
    type=click.Choice(["auto"]),
    help="Refuse a source that disagrees with its sender's checksums. Default: only warn.",
)
@click.option("--restore", is_flag=True, help="Also store what was taken down.")
@deposit_options.source_options
@_scheduler_option
def ingest(session: Session, init: bool, **options: Any) -> int:
    """Store each entry of a drop folder, or each row of a list.

    A list has the columns source, and if wanted id, message, user, address and created. The id
    is the row's, else the package's own, else made from the template.
    """
    from ..jobs.ingest.job import ingest

    if (options["folder"] is None) == (options["list_file"] is None):
        raise UsageError("give either a FOLDER or --list")
    store = session.open_or_make(None, options["dry_run"]) if init else session.open()
    return _run(session, partial(ingest, store), options)


@command("audit", "--older-than 90d --max-time 6h --report audit.html")
@shared.ids_argument
@click.option("--no-fixity", is_flag=True, help="Do not read content. This counts as no check.")
@click.option("--older-than", type=units.duration, help="Skip what was checked within this time.")
@click.option("--max-time", type=units.duration, help="Begin no object after this time.")
@click.option("--max-bytes", type=units.size, help="Read no more content than this.")
@click.option("--state", metavar="FILE", type=_FILE, help="The history, a SQLite file.")
@click.option("--report", metavar="FILE.html", type=_FILE, help="Write a page for people.")
@click.option("--metrics", metavar="FILE.prom", type=_FILE, help="Write a Prometheus text file.")
@click.option("--no-scan", is_flag=True, help="Do not look for new or changed objects.")
@click.option("--forget", metavar="ID", multiple=True, help="Accept that it is gone, or replaced.")
@shared.replicas_option
@_scheduler_option
def audit(
    session: Session, ids: tuple[str, ...], no_scan: bool, no_fixity: bool, **options: Any
) -> int:
    """Validate what has changed or was checked longest ago, within a budget.

    It also notices objects that have vanished or lost a version, and reports all damage on
    every run until it is repaired.
    """
    from ..jobs.audit.job import audit

    if options["replicas"] and not (options["report"] or options["metrics"]):
        raise UsageError("--replica is for --report or --metrics; audit a replica with --root")
    options["replicas"] = options["replicas"] or None
    return _run(
        session,
        partial(audit, session.open(), ids or None, scan=not no_scan, fixity=not no_fixity),
        options,
    )


@command("sync", "s3://bucket/replica --init --layout 0003")
@click.argument("target", required=False, type=_FILE)
@shared.ids_argument
@_init_option
@click.option("--layout", metavar="NAME", help="With --init. Default: that of the root.")
@shared.settings_option
@click.option("--strict", is_flag=True, help="Fail if the target has more, or data is not copied.")
@click.option("--apply-removals", is_flag=True, help="Carry out recorded removals in the target.")
@shared.dry_run_option
@_scheduler_option
def sync(
    session: Session,
    target: str | None,
    ids: tuple[str, ...],
    init: bool,
    layout: str | None,
    layout_options: dict[str, Any],
    **options: Any,
) -> int:
    """Give another root the versions that it lacks.

    Every byte is verified on the way. Diverged objects are left alone.
    Without a TARGET, each replica of a named root is one.
    """
    from ..jobs.sync.job import sync, target_settings

    if (layout or layout_options) and not init:
        raise UsageError("--layout and --set go with --init; 'migrate' changes a root's layout")
    names = session.replicas("a TARGET") if target is None else ()
    store = session.open()

    def run(name: str) -> int:
        if init:
            settings = target_settings(store, name, layout, layout_options)
            other = session.open_or_make(name, options["dry_run"], **settings)
            if layout is None and store.info().layout is None:
                chosen = other.info().layout
                session.aside(f"ocflstore: the root has no known layout; the target has {chosen}")
        else:
            other = session.open(name)
        job = partial(sync, store, other, ids or None)
        return _run(session, job, options, name if names else None)

    return _with_each(names, run) if target is None else run(target)


@command("repair", "ark:12345/6 --from s3://bucket/replica")
@shared.ids_argument
@click.option("--from", "replica", metavar="ROOT", help="The replica. Default: a named root's own.")
@click.option("--reconcile", is_flag=True, help="Join diverged histories, losing no version.")
@shared.dry_run_option
def repair(session: Session, ids: tuple[str, ...], replica: str | None, **options: Any) -> int:
    """Restore damaged or lost files, versions and objects from a replica.

    Without IDs, this also brings back every object that only the replica has, unless its
    removal is recorded.
    """
    from ..jobs.repair import repair

    if replica is not None:
        job = partial(repair, session.open(), session.open(replica), ids or None)
        return _run(session, job, options)
    names, store = session.replicas("--from"), session.open()
    is_sound: dict[str | None, bool] = {}

    def watch(item: JobItem) -> None:
        is_sound[item.id or item.path] = item.ok

    def run(name: str) -> int:
        left = [object_id for object_id in ids if not is_sound.get(object_id)]
        if left or not ids:
            _run(
                session,
                partial(repair, store, session.open(name), left or None),
                options,
                name,
                watch,
            )
        return 0

    _with_each(names, run)
    return 0 if all(is_sound.values()) else 1


@command("migrate", "--layout 0003")
@click.option("--layout", metavar="NAME", required=True, help="pairtree, or see 'layouts'.")
@shared.settings_option
@shared.dry_run_option
@_scheduler_option
def migrate(session: Session, **options: Any) -> int:
    """Change the root's layout in place.

    Objects stay readable throughout. If it is interrupted, run it again.
    """
    from ..jobs.migrate import migrate

    store = session.open()
    if code := _run(session, partial(migrate, store), options):
        state = "the migration is unfinished" if store.info().migrating else "nothing was moved"
        session.aside(f"ocflstore: {state}; deal with the failures, and run it again")
    return code
