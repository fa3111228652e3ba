"""Naming the argument whose type has made a public call fail."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from functools import wraps
from typing import Any, TypeVar

from .errors import UsageError

T = TypeVar("T", bound=type)

_PATH = (str, os.PathLike)
_GROUPS: dict[str, tuple[tuple[type, ...], str]] = {
    "id new_id message user address reason kind format digest tier symlinks glob after": (
        (str,),
        "text",
    ),
    "name prefix path folder old new filename state cache profile like": (_PATH, "text"),
    "version first second expect_head": ((str, int), "a version's name or number"),
    "created until": ((str, date), "a time, or text"),
    "limit days split larger expires": ((int,), "a whole number"),
    "uploads_after check_within max_time max_bytes": ((int, float), "a number"),
    "ids paths exclude fixity keys": ((Iterable,), "text, or a list of texts"),
    "checksums": ((*_PATH, Mapping), "a file's name, or digests by algorithm"),
    "progress": ((Callable,), "a function"),  # type: ignore[dict-item]
}
_EXPECTED = {name: kinds for names, kinds in _GROUPS.items() for name in names.split()}


class WrongTypeError(UsageError, TypeError):
    """An argument has the wrong type."""


def _mistakes(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Iterable[str]:
    signature = inspect.signature(function)
    try:
        given = signature.bind(*arguments, **keywords).arguments
    except TypeError as error:
        yield str(error)
        return
    for name, value in given.items():
        kinds, words = _EXPECTED.get(name, ((object,), ""))
        is_list = name in ("ids", "paths", "exclude") and isinstance(value, list | tuple | set)
        if is_list and not all(isinstance(item, _PATH) for item in value):
            yield f"{name} must be {words}, and hold nothing else"
        elif not isinstance(value, kinds) and value is not signature.parameters[name].default:
            yield f"{name} must be {words}, not {type(value).__name__}"


def _explaining(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except (TypeError, AttributeError) as error:
            for mistake in _mistakes(function, *arguments, **keywords):
                raise WrongTypeError(f"{function.__qualname__}: {mistake}") from error
            raise

    return call


def naming_mistakes(kind: T) -> T:
    """Types are looked at only once a call has failed, so whatever works goes on working."""
    for name, member in list(vars(kind).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(kind, name, _explaining(member))
    return kind
