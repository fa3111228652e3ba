"""ingest, audit, sync, repair and migrate."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import click

from ..model.errors import UsageError
from . import deposit_options, shared, units
from .job_runs import JobRun, with_each
from .session import Session, command

if TYPE_CHECKING:
    from ..jobs.report import JobItem


@command("ingest", "/srv/drop --id-template 'ark:12345/{stem}' --min-age 1h")
@click.argument("folder", required=False, type=shared.FILE)
@click.option(
    "--list", "list_file", metavar="FILE", type=shared.FILE, help="A CSV or JSON Lines list."
)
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
@click.option("--cache", metavar="FILE", type=shared.FILE, help="For --trust-mtime and --min-age.")
@shared.init_option
@click.option(
    "--checksums",
    type=click.Choice(["auto"]),
    help="Refuse a source that disagrees with its sender's checksums. Default: only warn.",
)
@click.option("--restore", is_flag=True, help="Also store what was taken down.")
@click.option(
    "--receipts", metavar="DIR", type=shared.FILE, help="Write a receipt for each delivery here."
)
@click.option("--rejected", metavar="DIR", type=shared.FILE, help="Move refused deliveries here.")
@deposit_options.source_options
@shared.scheduler_option
def ingest(session: Session, init: bool, **options: Any) -> int:
    """Store each entry of a drop folder, or each row of a list.

    A list has the columns source, and if wanted id, message, user, address and created. The id
    is the row's, else the package's own, else made from the template.
    """
    from ..jobs.ingest.job import ingest

    if (options["folder"] is None) == (options["list_file"] is None):
        raise UsageError("give either a FOLDER or --list")
    store = session.open_or_make(None, options["dry_run"]) if init else session.open()
    return JobRun(session, options).run(partial(ingest, store))


@command("audit", "--older-than 90d --max-time 6h --report audit.html")
@shared.ids_argument
@click.option("--no-fixity", is_flag=True, help="Do not read content. This counts as no check.")
@click.option("--older-than", type=units.duration, help="Skip what was checked within this time.")
@click.option("--max-time", type=units.duration, help="Begin no object after this time.")
@click.option("--max-bytes", type=units.size, help="Read no more content than this.")
@shared.state_option
@click.option("--report", metavar="FILE.html", type=shared.FILE, help="Write a page for people.")
@click.option(
    "--metrics", metavar="FILE.prom", type=shared.FILE, help="Write a Prometheus text file."
)
@click.option("--no-scan", is_flag=True, help="Do not look for new or changed objects.")
@click.option("--forget", metavar="ID", multiple=True, help="Accept that it is gone, or replaced.")
@click.option("--accept-gaps", is_flag=True, help="Accept losses in the journal and the record.")
@shared.replicas_option
@shared.scheduler_option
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
    job = partial(audit, session.open(), ids or None, scan=not no_scan, fixity=not no_fixity)
    return JobRun(session, options).run(job)


@command("sync", "s3://bucket/replica --init --layout 0003")
@click.argument("target", required=False, type=shared.FILE)
@shared.ids_argument
@shared.replicas_option
@shared.init_option
@click.option("--layout", metavar="NAME", help="With --init. Default: that of the root.")
@shared.settings_option
@click.option("--strict", is_flag=True, help="Fail if the target has more, or data is not copied.")
@click.option("--apply-removals", is_flag=True, help="Carry out recorded removals in the target.")
@click.option("--takedowns", is_flag=True, help="Only carry out takedowns and renamings there.")
@shared.state_option
@shared.dry_run_option
@shared.scheduler_option
def sync(
    session: Session,
    target: str | None,
    ids: tuple[str, ...],
    replicas: tuple[str, ...],
    init: bool,
    layout: str | None,
    layout_options: dict[str, Any],
    **options: Any,
) -> int:
    """Give another root the versions that it lacks.

    Every byte is verified on the way. Diverged objects are left alone.
    --replica may stand for TARGET. Without either, each replica of a named root is a target.
    """
    from ..jobs.sync.job import sync, target_settings

    if (layout or layout_options) and not init:
        raise UsageError("--layout and --set go with --init; 'migrate' changes a root's layout")
    if target is not None and replicas:
        ids = (target, *ids)  # With --replica, every argument is an identifier.
    elif target is not None:
        replicas = (target,)
    is_only = len(replicas) == 1
    names = replicas or session.replicas("a TARGET")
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
        return JobRun(session, options, None if is_only else name).run(job)

    return run(names[0]) if is_only else with_each(names, run)


@command("repair", "ark:12345/6 --replica s3://bucket/replica")
@shared.ids_argument
@shared.replicas_option
@click.option("--from", "first", metavar="ROOT", help="The same as one --replica.")
@click.option("--reconcile", is_flag=True, help="Join diverged histories, losing no version.")
@click.option("--damaged", is_flag=True, help="Only what is known to need it. Undoes no removal.")
@shared.state_option
@shared.dry_run_option
@shared.scheduler_option
def repair(
    session: Session,
    ids: tuple[str, ...],
    replicas: tuple[str, ...],
    first: str | None,
    **options: Any,
) -> int:
    """Restore damaged or lost files, versions and objects from a replica.

    Without IDs, this also brings back every object that only the replica has, unless its
    removal is recorded.
    """
    from ..jobs.repair import repair

    names = replicas if first is None else (first, *replicas)
    if len(names) == 1:
        job = partial(repair, session.open(), session.open(names[0]), ids or None)
        return JobRun(session, options).run(job)
    names = names or session.replicas("--replica or --from")
    store = session.open()
    is_sound: dict[str | None, bool] = {}

    def watch(item: JobItem) -> None:
        is_sound[item.id or item.path] = item.ok

    def run(name: str) -> int:
        left = [object_id for object_id in ids if not is_sound.get(object_id)]
        if left or not ids:
            job = partial(repair, store, session.open(name), left or None)
            JobRun(session, options, name).run(job, watch)
        return 0

    with_each(names, run)
    return 0 if all(is_sound.values()) else 1


@command("migrate", "--layout 0003")
@click.option("--layout", metavar="NAME", required=True, help="pairtree, or see 'layouts'.")
@shared.settings_option
@shared.dry_run_option
@shared.scheduler_option
def migrate(session: Session, **options: Any) -> int:
    """Change the root's layout in place.

    Objects stay readable throughout. If it is interrupted, run it again.
    """
    from ..jobs.migrate import migrate

    store = session.open()
    if code := JobRun(session, options).run(partial(migrate, store)):
        state = "the migration is unfinished" if store.info().migrating else "nothing was moved"
        session.aside(f"ocflstore: {state}; deal with the failures, and run it again")
    return code
