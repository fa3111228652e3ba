"""check."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from ..model.display import plain, shell_word
from ..model.errors import SourceNotFoundError, UsageError
from . import shared
from .session import Session, command

if TYPE_CHECKING:
    from ..store.descriptions import PackageCheck


@contextmanager
def _advising_id(source: str) -> Iterator[None]:
    """Most commands take an identifier where this one takes a source."""
    try:
        yield
    except SourceNotFoundError as error:
        advice = f"for a stored object, use --id {shell_word(source)}"
        raise SourceNotFoundError(f"{error}; {advice}") from error


@command("check", "incoming/bag.tar.gz --strict")
@click.argument("source", required=False, type=click.Path(readable=False, allow_dash=True))
@click.option("--id", metavar="ID", help="Check a stored object instead of a SOURCE.")
@shared.version_option
@shared.package_options
@shared.parts_option
def check(
    session: Session,
    source: str | None,
    id: str | None,
    version: str | None,
    parts: tuple[str, ...],
    **options: Any,
) -> int:
    """Check a package, outside the store or inside it.

    A SOURCE needs no root. Errors break the package's integrity; warnings break other rules.
    """
    from ..store.standalone import check_package

    if (source is None) == (id is None) or (version and id is None) or (parts and id):
        raise UsageError("give either a SOURCE, or --id with perhaps --version")
    with session.progress("Checking"):
        if id is not None:
            result = session.open().check(id, version=version, **options)
        else:
            given = shared.source_of(source or "", parts)
            options |= {"s3": session.s3, "jobs": session.jobs}
            with _advising_id(source or ""):
                result = check_package(given, **options)
    lines = _lines(session, id or source, result)
    (session.report if result.valid else session.show)(plain(result), *lines)
    return 0 if result.valid else 1


def _lines(session: Session, name: str | None, result: "PackageCheck") -> list[str]:
    in_layers = {finding for layer in result.layers for finding in layer.findings}
    verdict = shared.verdict(result.valid)
    if not result.checked:
        is_plain = any(finding.code == "no-package" for finding in result.findings)
        verdict = "nothing to check" if is_plain else "not checked"
    lines = [f"{name}: {verdict}"]
    lines += session.finding_lines(item for item in result.findings if item not in in_layers)
    for layer in result.layers:
        place = f" in {layer.path}" if layer.path else ""
        own_id = f" ({layer.id})" if layer.id else ""
        own = shared.verdict(layer.valid) if result.checked else verdict
        lines.append(f"  {layer.kind}{place}{own_id}: {own}")
        lines += [f"  {line}" for line in session.finding_lines(layer.findings)]
    return lines
