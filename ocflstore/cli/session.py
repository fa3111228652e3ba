"""The options that every command shares, and what follows from them."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ..backends.options import S3Options
from ..model.errors import RootNotFoundError, UsageError
from ..model.paths import respelled, stored_spelling
from .output import Output

if TYPE_CHECKING:
    from ..store.store import Store
    from ..store.stored import StoredObject

Function = TypeVar("Function", bound=Callable[..., Any])


class Session(Output):
    command: str | None = None
    root: str | None = None
    jobs: int | None = None
    storage_class: str | None = None
    encryption: str | None = None
    kms_key: str | None = None
    single_writer: bool | None = None
    must_exit_at_once = False
    """A thread hangs, and Python would wait for it."""

    @property
    def location(self) -> str:
        location = os.environ.get("OCFLSTORE_ROOT") if self.root is None else self.root
        if location:
            return location
        raise UsageError("name the storage root with --root or OCFLSTORE_ROOT")

    @property
    def s3(self) -> S3Options:
        return S3Options(
            None, self.storage_class, self.encryption, self.kms_key, self.single_writer
        )

    def open(self, location: str | None = None, *, declared: bool = True) -> Store:
        from ..store.store import Store

        store = Store.open(
            location or self.location, s3=self.s3, jobs=self.jobs, allow_undeclared=not declared
        )
        return click.get_current_context().with_resource(store)

    def replicas(self, instead: str) -> tuple[str, ...]:
        from ..store.named_roots import resolve

        if not (names := resolve(self.location, None).replicas):
            raise UsageError(f"give {instead}, or use a named root that has replicas")
        return names

    def object(self, id: str, version: str | None = None) -> StoredObject:
        from ..store.store import look_at_object

        return look_at_object(self.open(), id, version)

    def create(self, location: str | None = None, **options: Any) -> Store:
        from ..store.store import Store

        store = Store.create(location or self.location, s3=self.s3, jobs=self.jobs, **options)
        return click.get_current_context().with_resource(store)

    def note_spelling(self, path: str, paths: Callable[[], Collection[str]]) -> None:
        if not path.isascii() and (found := stored_spelling(path, paths())) != path:
            self.warn([respelled(found)])

    def open_or_make(self, location: str | None, dry_run: bool, **options: Any) -> Store:
        """A dry run makes no root, and works on an empty stand-in."""
        import tempfile

        with suppress(RootNotFoundError):
            return self.open(location)
        if dry_run:
            location = click.get_current_context().with_resource(tempfile.TemporaryDirectory())
        return self.create(location, exist_ok=True, **options)


def _remember(context: click.Context, parameter: click.Parameter, value: Any) -> None:
    if value is not None and value is not False:
        setattr(context.ensure_object(Session), parameter.name or "", value)


class SharedOption(click.Option):
    """Works before or after the command's name."""

    def __init__(self, *names: str, **settings: Any) -> None:
        super().__init__(names, expose_value=False, callback=_remember, is_eager=True, **settings)


SHARED_OPTIONS: list[click.Parameter] = [
    SharedOption(
        "-r",
        "--root",
        metavar="ROOT",
        help="A folder, @name, or a URL such as s3://bucket/prefix. Default: $OCFLSTORE_ROOT.",
    ),
    SharedOption("--json", is_flag=True, help="Print JSON Lines."),
    SharedOption("--jobs", type=click.IntRange(1), metavar="N", help="Work on N things at once."),
    SharedOption("-q", "--quiet", is_flag=True, help="Leave out the routine lines."),
    SharedOption("-v", "--verbose", is_flag=True, help="Print details, the log, and tracebacks."),
    SharedOption("--storage-class", metavar="CLASS", help="The class or tier of content files."),
    SharedOption("--encryption", metavar="KIND", help="S3: AES256, aws:kms or aws:kms:dsse."),
    SharedOption("--kms-key", metavar="KEY", help="S3: the KMS key to encrypt with."),
    SharedOption("--single-writer", is_flag=True, help="Accept storage that lacks locks."),
]


class Command(click.Command):
    def __init__(self, *arguments: Any, example: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.params += SHARED_OPTIONS
        self.example = example

    def invoke(self, ctx: click.Context) -> Any:
        session = ctx.ensure_object(Session)
        session.command = self.name
        ctx.with_resource(session.showing_progress())
        if session.verbose:
            ctx.with_resource(session.showing_log())
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        given = (param for param in self.get_params(ctx) if isinstance(param, click.Option))
        own = [option for option in given if not isinstance(option, SharedOption)]
        with formatter.section("Options"):
            formatter.write_dl(list(filter(None, (param.get_help_record(ctx) for param in own))))
        formatter.write_paragraph()
        formatter.write_text("--root, --json, --jobs and more work here too: see ocflstore --help.")
        with formatter.section("Example"):
            formatter.write(f"  ocflstore {self.name} {self.example}".rstrip() + "\n")


def command(name: str, example: str) -> Callable[[Callable[..., Any]], Command]:
    """A command whose function takes the session first."""

    def decorate(function: Callable[..., Any]) -> Command:
        with_session = click.make_pass_decorator(Session, ensure=True)(function)
        return click.command(name, cls=Command, example=example)(with_session)

    return decorate


def options(*decorators: Callable[[Function], Function]) -> Callable[[Function], Function]:
    """Several options as one decorator."""

    def decorate(function: Function) -> Function:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate
