"""The command group, and the one place where failures become exit codes."""

import gc
import os
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn, TextIO

import click

from .._version import __version__
from ..backends.memory import own_process
from ..backends.oserrors import is_closed_pipe
from ..model import errors
from .session import SHARED_OPTIONS, Command, Session
from .signals import catch_signals, drop_delayed_interrupt

# Each section's commands, and the module that is imported when one of them is needed.
_SECTIONS = {
    "Store and fetch": {
        "init": "transfer",
        "put": "transfer",
        "get": "transfer",
        "cat": "transfer",
    },
    "Look": dict.fromkeys(("ls", "log", "diff", "info", "path", "layouts"), "look"),
    "Ask": dict.fromkeys(("find", "status", "serve"), "questions")
    | dict.fromkeys(("formats", "report"), "holdings"),
    "Edit": dict.fromkeys(("mv", "rm", "revert", "commit", "discard"), "edit"),
    "Custody": dict.fromkeys(("purge", "erase", "rollback", "rename", "events"), "custody")
    | {"hold": "holds"},
    "Check and repair": {"check": "packages"}
    | dict.fromkeys(("validate", "recover", "thaw", "upgrade"), "care"),
    "Nightly jobs": {"night": "night"}
    | dict.fromkeys(("ingest", "audit", "sync", "repair", "migrate"), "jobs"),
}
_MODULES = {name: module for section in _SECTIONS.values() for name, module in section.items()}
_EXIT_CODES = (
    (errors.UsageError, 2),
    (errors.NotFoundError, 3),
    (errors.ConflictError, 4),
    (errors.StorageError, 5),
)
_ONLY_READING = ("cat", "get", "find", "events", *_SECTIONS["Look"])
"""A reader may close the pipe once it has seen enough of these. Any other is cut short by that."""
_INTERRUPTED = 130
_CLOSED_PIPE = 141


class _Application(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        members = vars(import_module(f".{_MODULES[cmd_name]}", __package__)).values()
        return next(item for item in members if isinstance(item, Command) and item.name == cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in _SECTIONS.items():
            commands = filter(None, (self.get_command(ctx, name) for name in names))
            with formatter.section(title):
                formatter.write_dl([(f"{c.name:8}", c.get_short_help_str(70)) for c in commands])


application = _Application(
    "ocflstore",
    help="Keep files and archival packages in an OCFL storage root, on a disk, S3 or Azure.",
    epilog="'ocflstore COMMAND --help' shows a command's options and an example.",
    params=list(SHARED_OPTIONS),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
click.version_option(__version__, prog_name="ocflstore")(application)


def exit_code(error: errors.OcflStoreError) -> int:
    return next((code for kind, code in _EXIT_CODES if isinstance(error, kind)), 1)


def main() -> NoReturn:
    own_process()
    catch_signals()
    # On Windows, a pipe or a file would get the machine's code page, which lacks most letters.
    encoding = "utf-8" if sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ else None
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    if "_OCFLSTORE_COMPLETE" in os.environ:
        application.main(prog_name="ocflstore")
    code = _run(session := Session(), sys.argv[1:])
    drop_delayed_interrupt()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            _discard(stream)
    if session.must_exit_at_once:
        os._exit(code)
    gc.freeze()  # This spares the interpreter a last collection of garbage, which is slow.
    sys.exit(code)


def _run(session: Session, arguments: list[str]) -> int:
    try:
        try:
            with application.make_context("ocflstore", list(arguments), obj=session) as context:
                code = application.invoke(context) or 0
        except click.exceptions.Exit as stop:
            code = stop.exit_code
        sys.stdout.flush()
        return int(code)
    except OSError as error:
        if not is_closed_pipe(error):
            return _fail(session, 5, errors.StorageError.code, str(error))
        _discard(sys.stdout)
        return 0 if session.command in _ONLY_READING else _CLOSED_PIPE
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        session.json = session.json or "--json" in arguments
        name = getattr(getattr(error, "ctx", None), "command_path", "ocflstore")
        message = error.format_message()
        stop_mark = "" if message.endswith((".", "?", "?)")) else "."
        return _fail(session, 2, "usage", f"{message}{stop_mark} See '{name} --help'.")
    except (KeyboardInterrupt, click.Abort):
        return _fail(session, _INTERRUPTED, "interrupted", "interrupted")
    except errors.OcflStoreError as error:
        return _fail(
            session, exit_code(error), error.code, str(error), getattr(error, "findings", ())
        )
    except MemoryError:
        return _fail(session, 1, errors.LimitError.code, "there is not enough memory for this")
    except Exception as error:
        message = f"unexpected {type(error).__name__}: {error}; --verbose shows where"
        return _fail(session, 1, "internal", message)


def _fail(session: Session, code: int, name: str, message: str, findings: Any = ()) -> int:
    with suppress(OSError):
        if session.verbose:
            import traceback

            for line in traceback.format_exc().splitlines():
                session.aside(line)
        if session.json:
            record = {"error": name, "message": message}
            session.show({**record, "findings": findings} if findings else record)
        else:
            for line in (f"ocflstore: {message}", *session.finding_lines(findings)):
                session.aside(line)
    return code


def _discard(stream: TextIO) -> None:
    """Python flushes it once more at exit, and would change the exit code if that failed."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
