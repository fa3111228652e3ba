"""Which `ObjectStore` a URL's scheme stands for."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points

from ...model.errors import UsageError
from ...storage import ObjectStore

_GROUP = "ocflstore.backends"


@cache
def _registered() -> dict[str, set[str]]:
    found: dict[str, set[str]] = {}
    for entry_point in entry_points(group=_GROUP):
        found.setdefault(entry_point.name.lower(), set()).add(entry_point.value)
    return found


def is_registered(scheme: str) -> bool:
    return scheme == "az" or scheme in _registered()


def class_for(scheme: str) -> type[ObjectStore]:
    if scheme == "az":
        from ..azure import azure_store_class

        return azure_store_class()
    name, *others = sorted(_registered()[scheme])
    if others:
        raise UsageError(f"both {name} and {others[0]} serve {scheme}://; uninstall one of them")
    try:
        found = EntryPoint(scheme, name, _GROUP).load()
    except Exception as error:
        raise UsageError(f"cannot load {name}, which serves {scheme}://: {error}") from error
    if not (isinstance(found, type) and issubclass(found, ObjectStore)):
        raise UsageError(f"{name} is registered for {scheme}://, but is no ObjectStore")
    return found
