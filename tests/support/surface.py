"""The public interface as lines of text. `python -m support.surface` prints them."""

import inspect

import click

import ocflstore
import ocflstore.storage
import ocflstore.testing
import ocflstore_layouts
from ocflstore.cli.app import application, exit_code

# The rest of `Backend` serves the package's own storage, and is not promised.
_BACKEND = ("stat", "entries", "open", "close")


def _parameters(name, function):
    yield f"{name}()"
    listed = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(listed):
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"position {position}"
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name}({parameter.name}{default}) {place}"


def _class(name, kind):
    yield name
    if issubclass(kind, Exception):
        bases = [base for base in kind.__mro__[1:] if base.__module__ != "builtins"]
        yield from (f"{name} is a {base.__name__}" for base in bases)
        if issubclass(kind, ocflstore.OcflStoreError):
            yield f"{name} has the code {kind.code} and exits with {exit_code(kind('x'))}"
        return
    yield from (f"{name}.{field}" for field in getattr(kind, "__dataclass_fields__", ()))
    yield from (f"{name}[{n}] is {field}" for n, field in enumerate(getattr(kind, "_fields", ())))
    for key, member in vars(kind).items():
        if key.startswith("_") or (kind is ocflstore.Backend and key not in _BACKEND):
            continue
        if isinstance(member, property):
            yield f"{name}.{key}"
        elif inspect.isroutine(member):
            yield from _parameters(f"{name}.{key}", getattr(kind, key))


def library():
    for package in (ocflstore, ocflstore_layouts, ocflstore.storage):
        for key in package.__all__:
            name, member = f"{package.__name__}.{key}", getattr(package, key)
            if inspect.isclass(member):
                yield from _class(name, member)
            else:
                yield from _parameters(name, member) if callable(member) else [name]
    # A method that became abstract would break every backend that others have written.
    for key in ocflstore.storage.__all__:
        if needed := getattr(getattr(ocflstore.storage, key), "__abstractmethods__", None):
            yield f"ocflstore.storage.{key} needs only {', '.join(sorted(needed))}"
    yield from (f"ocflstore.testing.{key}" for key in ocflstore.testing.__all__)


def _options(name, parameters):
    arguments = [item for item in parameters if isinstance(item, click.Argument)]
    for position, argument in enumerate(arguments):
        amount = "many" if argument.nargs < 0 else "one"
        yield f"{name} argument {position}: {amount}{', required' * argument.required}"
    for option in (item for item in parameters if isinstance(item, click.Option)):
        for flag in (*option.opts, *option.secondary_opts):
            values = getattr(option.type, "choices", ["" if option.is_flag else "VALUE"])
            marks = ", repeatable" * option.multiple + ", required" * option.required
            yield from (f"{name} {flag} {value}".strip() + marks for value in values)


def command_line():
    yield from _options("$ ocflstore", application.params)
    for name in application.list_commands(None):
        yield f"$ ocflstore {name}"
        own = [p for p in application.get_command(None, name).params if p not in application.params]
        yield from _options(f"$ ocflstore {name}", own)


def surface():
    return list(dict.fromkeys([*library(), *command_line()]))


if __name__ == "__main__":
    print("\n".join(surface()))
