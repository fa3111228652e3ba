"""Finding layouts by name: ours, then those of other installed packages."""

from typing import Any

from ._base import Layout, LayoutError
from ._clean_path import DirectCleanPath
from ._direct import DifferentialTupleOmitPrefix, Flat, FlatOmitPrefix, TupleOmitPrefix
from ._hashed import HashAndId, HashAndNoPrefixId, Hashed
from ._pairtree import Pairtree

_BUILT_IN: tuple[type[Layout], ...] = (
    Pairtree,
    Flat,
    HashAndId,
    Hashed,
    FlatOmitPrefix,
    TupleOmitPrefix,
    DifferentialTupleOmitPrefix,
    DirectCleanPath,
    HashAndNoPrefixId,
)


def find_layout(name: str) -> type[Layout]:
    """The layout called `pairtree`, or by an extension's full name or number."""
    if name == "pairtree":
        return Pairtree
    for layout in _BUILT_IN:
        if _answers_to(layout.name, name):
            return layout
    for entry_point in _entry_points():
        if _answers_to(entry_point.name, name):
            return _load(entry_point)
    for layout in installed_layouts():
        if layout.name == name:
            return layout
    raise LayoutError(f"no layout called {name!r} is installed")


def installed_layouts() -> list[type[Layout]]:
    """Every layout that loads. `find_layout` says why a broken one does not."""
    layouts = list(_BUILT_IN)
    for entry_point in _entry_points():
        try:
            layouts.append(_load(entry_point))
        except LayoutError:
            continue
    return layouts


def _answers_to(full_name: str, name: str) -> bool:
    return name == full_name or (name.isdigit() and full_name.startswith(f"{name:0>4}-"))


def _entry_points() -> Any:
    from importlib.metadata import entry_points  # slow to import, and rarely needed

    return entry_points(group="ocflstore.layouts")


def _load(entry_point: Any) -> type[Layout]:
    try:
        layout = entry_point.load()
    except Exception as error:
        raise LayoutError(f"the layout {entry_point.name} failed to load: {error}") from error
    if not (isinstance(layout, type) and issubclass(layout, Layout) and hasattr(layout, "name")):
        raise LayoutError(f"{entry_point.value} is not a subclass of Layout with a name")
    return layout
