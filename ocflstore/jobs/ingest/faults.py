"""Whether a delivery has failed by its own fault, so that only its sender can mend it."""

from typing import NamedTuple

from ...model.errors import DamagedArchiveError, InvalidPackageError, RefusedError
from ...model.findings import CHECK_FAILED, Finding
from ...packages.package import UNCHECKED
from ...transfer.trees.tree import UnstorableError

_NOT_THE_PACKAGES = {UNCHECKED, "archive-limit", "corrupt-object"}
"""The check ran into a format, a limit or damage on our side, so its other findings are unsure."""
_DISAGREEMENTS = {"checksum-mismatch", "checksum-missing"}
_DAMAGED = "the archive is cut off or damaged"
_UNSTORABLE = "it has something that cannot be stored, such as a link or an undecodable name"


class Refusal(NamedTuple):
    reason: str
    """For the sender, who can do nothing with the error's advice on options."""
    findings: tuple[Finding, ...]


def refusal_for(
    error: Exception, *, is_divided: bool, has_unstorable_names: bool
) -> Refusal | None:
    """None unless the fault is known to be the delivery's."""
    if not isinstance(error, RefusedError):
        return None
    is_general = type(error) is RefusedError
    if isinstance(error, InvalidPackageError):
        reason = _fault_of_package(error, is_divided)
    elif isinstance(error, DamagedArchiveError):
        reason = _DAMAGED
    elif isinstance(error, UnstorableError) or (is_general and has_unstorable_names):
        reason = _UNSTORABLE
    elif is_general and any(each.code in _DISAGREEMENTS for each in error.findings):
        reason = "it does not match the checksums that came with it"
    elif is_general and any(each.code == CHECK_FAILED for each in error.findings):
        reason = "it has not passed the archive's check"
    else:
        reason = None
    findings = error.findings or (Finding(error.code, "error", str(error)),)
    return Refusal(reason, findings) if reason else None


def _fault_of_package(error: InvalidPackageError, is_divided: bool) -> str | None:
    codes = {each.code for each in error.findings if each.severity == "error"}
    if not codes or codes & _NOT_THE_PACKAGES:  # Without an error, only `strict` has refused it.
        return None
    if "archive-damaged" in codes:
        return _DAMAGED
    # What a divided package lacks may be in a part that is still to come.
    return None if is_divided else "it is not a valid package"
