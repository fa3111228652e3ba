"""Collecting findings under the codes that one version of the specification has."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from ..model.findings import Finding, Severity

REGISTERED_EXTENSIONS = frozenset(
    {
        "0001-digest-algorithms",
        "0002-flat-direct-storage-layout",
        "0003-hash-and-id-n-tuple-storage-layout",
        "0004-hashed-n-tuple-storage-layout",
        "0005-mutable-head",
        "0006-flat-omit-prefix-storage-layout",
        "0007-n-tuple-omit-prefix-storage-layout",
        "0008-schema-registry",
        "0009-digest-algorithms",
        "0010-differential-n-tuple-omit-prefix-storage-layout",
        "0011-direct-clean-path-layout",
        "0012-hash-and-no-prefix-id-n-tuple-storage-layout",
        "initial",
    }
)

UNREADABLE = "the medium cannot give this file back"
UNCHECKED = "it could not be checked"

# The rules are written with the codes of 1.1. These have another code in 1.0, or none.
_IN_1_0 = {
    "E103": "E038",
    "E104": "E046",
    "E105": "E009",
    "E106": "E041",
    "E107": None,
    "E108": "E017",
    "E110": None,
    "E111": "E056",
    "E112": "E086",
}


class UncheckedFinding(Finding):
    """An error that kept something from being checked, and so does not show any damage."""

    __slots__ = ()


def unchecked(code: str, cause: Exception, path: str) -> Finding:
    return UncheckedFinding(code, "error", f"{UNCHECKED}: {cause}", path)


class Validation(NamedTuple):
    """The verdict on one object, or with `id` None and `path` empty, on the root itself."""

    id: str | None
    path: str
    valid: bool
    findings: tuple[Finding, ...]


class Report:
    """Codes are chosen when `findings` is read, so `spec` may be learnt late."""

    def __init__(self, spec: str = "1.1", *, ignored: Collection[str] = ()) -> None:
        """`ignored` names the faults to leave out, each by the `codes` that `add` is given."""
        self.spec = spec
        self._ignored = ignored
        self._entries: dict[tuple[str, Severity | None, str, str | None], None] = {}

    def add(self, codes: str, message: str, path: str | None = None) -> None:
        """Record one fault under each of the space-separated `codes`."""
        if codes not in self._ignored:
            self._entries[codes, None, message, path] = None

    def note(self, code: str, message: str, path: str | None = None) -> None:
        self.remark(code, "note", message, path)

    def remark(self, code: str, severity: Severity, message: str, path: str | None = None) -> None:
        """Record something under a code whose letter does not give its severity."""
        self._entries[code, severity, message, path] = None

    def take(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.remark(*finding)

    @property
    def findings(self) -> tuple[Finding, ...]:
        if not self._entries:
            return ()
        found: dict[Finding, None] = {}
        for codes, chosen, message, path in self._entries:
            for code in _for_1_0(codes.split()) if self.spec == "1.0" else codes.split():
                severity: Severity = "error" if code[0] == "E" else "warning"
                found[Finding(code, chosen or severity, message, path)] = None
        return tuple(found)


def _for_1_0(codes: list[str]) -> list[str]:
    """A substitute is only a near fit, so it is used where 1.0 has none of the codes."""
    exact = [code for code in codes if code not in _IN_1_0]
    return exact or [other for code in codes if (other := _IN_1_0[code])]
