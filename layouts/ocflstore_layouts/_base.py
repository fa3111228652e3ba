"""The interface that every layout implements."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

_TYPE_NAMES = {str: "text", int: "a whole number", bool: "true or false", list: "a list"}


class LayoutError(ValueError):
    """A configuration, or an identifier, that a layout cannot take."""


class Parameter(NamedTuple):
    """One setting of a layout. `type` is `str`, `int`, `bool` or `list`."""

    type: type
    default: object
    description: str


class Layout(ABC):
    """A layout is made from its configuration, and then maps identifiers to paths."""

    name: ClassVar[str]
    """The extension name, as written to `ocfl_layout.json`."""
    description: ClassVar[str]
    parameters: ClassVar[Mapping[str, Parameter]] = {}
    minimum_spec: ClassVar[str] = "1.0"

    def __init__(self, config: Mapping[str, object] | None = None) -> None:
        given = {key: value for key, value in (config or {}).items() if key != "extensionName"}
        for key in given:
            known = ", ".join(self.parameters) or "none"
            self.require(key in self.parameters, f"{key!r} is not a parameter; it has {known}")
        self.config: dict[str, Any] = {}
        for key, parameter in self.parameters.items():
            value = given.get(key)
            self.config[key] = parameter.default if value is None else self._convert(key, value)
        self.check()

    @classmethod
    def from_stored(cls, config: Mapping[str, object]) -> Self:
        """Build the layout of an existing root, where other tools may have added keys."""
        return cls({key: value for key, value in config.items() if key in cls.parameters})

    def check(self) -> None:  # noqa: B027 (optional for subclasses)
        """Raise `LayoutError` if `self.config` is unusable. Types are already checked."""

    @abstractmethod
    def path(self, object_id: str) -> str:
        """The object root, relative to the storage root and separated by `/`."""

    def identifier(self, path: str) -> str | None:
        """Optional: a guess at the identifier that `path` is for. The store checks it."""
        return None

    def path_prefix(self, prefix: str) -> str:
        """Optional: how the paths begin of all identifiers that begin with `prefix`."""
        return ""

    @property
    def may_nest(self) -> bool:
        """False if no path can lie below another, which saves requests on S3."""
        return True

    def require(self, condition: object, problem: str) -> None:
        """Raise `LayoutError` with the layout's name unless `condition` holds."""
        if not condition:
            raise LayoutError(f"layout {self.name}: {problem}")

    def _convert(self, key: str, value: Any) -> Any:
        wanted = self.parameters[key].type
        # Values typed on a command line arrive as text.
        if isinstance(value, str) and wanted is not str:
            value = _parse_list(value) if wanted is list else _parse(value.lower())
        elif isinstance(value, tuple):
            value = list(value)
        self.require(type(value) is wanted, f"{key} must be {_TYPE_NAMES[wanted]}, not {value!r}")
        return value


def _parse(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _parse_list(text: str) -> Any:
    return _parse(text) if text.startswith("[") else [_parse(item) for item in text.split(",")]


def tuples(text: str, size: int, count: int) -> list[str]:
    """The first `count` pieces of `size` characters."""
    return [text[index * size : (index + 1) * size] for index in range(count)]
