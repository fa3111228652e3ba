"""The options of `put`, `ingest` and the edits, in the groups of `deposit/options.py`."""

from typing import Any

import click

from . import shared, units
from .session import options


def _digest(_context: Any, _parameter: Any, name: str | None) -> str:
    from ..model.digests import DEFAULT_ALGORITHM

    return DEFAULT_ALGORITHM if name is None else name


object_options = options(
    shared.created_option,
    shared.expect_head_option,
    shared.expect_revision_option,
    click.option("--draft", is_flag=True, help="Change the object's draft, and make no version."),
    click.option(
        "--retries",
        type=click.IntRange(0),
        default=0,
        metavar="N",
        help="After a conflict with another writer, try again up to N times.",
    ),
)
reseal_option = click.option(
    "--reseal", is_flag=True, help="Bring the stored bag's manifests up to date."
)
edit_options = options(
    shared.authorship_options,
    object_options,
    shared.verify_option,
    click.option("--strict", is_flag=True, help="Fail on a warning that data may be lost."),
)
source_options = options(
    shared.authorship_options,
    click.option("--fixity", metavar="ALG", multiple=True, help="Record this digest too, as md5."),
    click.option("--digest", metavar="sha512|sha256", callback=_digest, help="For a new object."),
    shared.verify_option,
    shared.listing_options,
    click.option(
        "--preserve", is_flag=True, help="Keep dates, modes, empty folders, links and raw names."
    ),
    click.option("--allow-empty", is_flag=True, help="Store a source that has no files."),
    shared.package_options,
    click.option(
        "--allow-invalid", is_flag=True, help="Store a broken package, and say so in the message."
    ),
    click.option(
        "--check-with", metavar="COMMAND", help="Run this on the source, which it must pass."
    ),
    click.option(
        "--check-within", type=units.duration, default="1h", help="Its time limit. Default: 1h."
    ),
    click.option(
        "--virus-check", is_flag=True, help="Log a pass of --check-with as a virus check."
    ),
    shared.dry_run_option,
)
