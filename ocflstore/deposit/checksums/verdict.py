"""What came of holding a source against its sender's checksums."""

from collections.abc import Sequence
from typing import NamedTuple

from ...model.findings import Finding
from ...model.results import ChecksumCheck


class ChecksumVerdict(NamedTuple):
    findings: list[Finding]
    checks: Sequence[ChecksumCheck] = ()
    doubts: Sequence[Finding] = ()
    """About files that may only look like lists. Not even `strict` refuses a source for these."""
