"""Settings for S3 that the AWS configuration has no place for."""

import os
from typing import Any, NamedTuple

from ...model.errors import UsageError


class S3Options(NamedTuple):
    """A field left as None is read from `OCFLSTORE_S3_` and its name in capitals."""

    client: Any = None
    """A boto3 S3 client, instead of one from the usual AWS configuration."""
    storage_class: str | None = None
    """For content files. Inventories stay in the bucket's default class."""
    encryption: str | None = None
    """`AES256`, `aws:kms` or `aws:kms:dsse`."""
    kms_key: str | None = None
    single_writer: bool | None = None
    """Promise that only one writer runs, for a server without conditional writes."""
    claim_seconds: float | None = None
    """How long a dead writer blocks its object; 30 by default."""


def resolved(options: S3Options) -> S3Options:
    """With the environment's values and the defaults filled in."""

    def setting(field: str) -> Any:
        given = getattr(options, field)
        return os.environ.get(f"OCFLSTORE_S3_{field.upper()}") if given is None else given

    try:
        seconds = float(setting("claim_seconds") or 30)
    except ValueError:
        seconds = 0
    if not 1 <= seconds <= 86400:
        raise UsageError("an S3 claim must last from 1 to 86400 seconds")
    key = setting("kms_key") or None
    return S3Options(
        options.client,
        (setting("storage_class") or "").upper() or None,
        setting("encryption") or ("aws:kms" if key else None),
        key,
        str(setting("single_writer")).lower() in ("1", "true", "yes", "on"),
        seconds,
    )
