"""Public calls whose keywords are the fields of a dataclass, so that these are written once."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

Fields = ParamSpec("Fields")
Options = TypeVar("Options")
First = TypeVar("First")
Result = TypeVar("Result")


def takes(
    options: Callable[Fields, Options],
) -> Callable[[Callable[[First, Options], Result]], Callable[Concatenate[First, Fields], Result]]:
    """Callers give the fields of `options` one by one, and the function gets them together.

    Type checkers, `help` and `inspect.signature` all see the fields as its parameters.
    """

    def decorate(function: Callable[[First, Options], Result]) -> Any:
        signature = inspect.signature(function)
        first = next(iter(signature.parameters.values()))
        fields = inspect.signature(options).parameters.values()

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Result:
            if not arguments and first.name not in keywords:
                raise TypeError(f"{function.__name__}() needs the argument {first.name!r}")
            own, *rest = arguments or [keywords.pop(first.name)]
            return function(own, options(*rest, **keywords))

        call.__dict__["__signature__"] = signature.replace(parameters=[first, *fields])
        return call

    return decorate
