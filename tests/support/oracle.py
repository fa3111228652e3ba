"""ocfl-py as the independent judge."""

import logging
import sys

from .files import empty_folders, read_folder
from .raw import RawObject

if sys.platform != "win32":
    from ocfl.validator import Validator

    logging.getLogger().setLevel(logging.CRITICAL)  # importing it has switched all logging on


def judge(folder, warnings=False):
    """The codes that ocfl-py reports for an object."""
    if sys.platform == "win32":  # it judges Windows' work in `windows/exchange.py`
        return [] if RawObject("", read_folder(folder)).is_sound() else ["unsound"]
    validator = Validator(log_warnings=warnings, check_digests=True)
    valid = validator.validate_object(str(folder))
    codes = sorted(validator.log.codes)
    assert valid == (not any(code.startswith("E") for code in codes))
    return [code for code in codes if warnings or code.startswith("E")]


def object_folders(root):
    found = {path.parent for path in root.rglob("0=ocfl_object_*")}
    return sorted(path for path in found if found.isdisjoint(path.parents))


def assert_sound(root):
    """Every object is valid, and the root holds nothing but them and its own files."""
    objects = object_folders(root)
    within = set(objects)
    for folder in objects:
        assert judge(folder) == [], folder
    assert empty_folders(root) == []
    assert not (root / "extensions" / "ocflstore-work").exists()
    for path in root.rglob("*"):
        if path.is_file() and path.parent != root and root / "extensions" not in path.parents:
            assert not within.isdisjoint(path.parents), path
