"""The settings of one root or other location. Most are for S3 alone."""

import os
from typing import Any, NamedTuple

from ..model.errors import UsageError


class S3Options(NamedTuple):
    """A field left as None is read from `OCFLSTORE_S3_` and its name in capitals."""

    client: object = None
    """A boto3 S3 client, instead of one from the usual AWS configuration."""
    storage_class: str | None = None
    """For content files. Inventories stay in the bucket's default class."""
    encryption: str | None = None
    """`AES256`, `aws:kms` or `aws:kms:dsse`."""
    kms_key: str | None = None
    single_writer: bool | None = None
    """Consent to write to a server without conditional writes, or a disk without locks."""
    claim_seconds: float | None = None
    """How long a dead writer blocks its object; 30 by default."""
    endpoint: str | None = None
    """The server's URL, instead of the one in the AWS configuration."""
    profile: str | None = None
    """A profile of the AWS configuration, which supplies the credentials."""
    region: str | None = None
    anonymous: bool | None = None
    """Send no credentials, as for a public bucket."""
    requester_pays: bool | None = None
    """Accept the charges of a bucket whose owner passes them on."""
    spare_cold: bool | None = None
    """Treat files as archived if their storage class charges for reading them."""
    boto3_only: bool | None = None
    """Send every request through boto3, and none by the quick path."""
    settings: tuple[tuple[str, str], ...] | None = None
    """For another kind of object store, the further keys of a named root with their values."""


def _is_on(value: object) -> bool:
    return str(value).lower() in ("1", "true", "yes", "on")


def accepts_single_writer(options: S3Options | None) -> bool:
    """Consent that was given for S3 alone does not count."""
    given = options.single_writer if options else None
    return _is_on(os.environ.get("OCFLSTORE_SINGLE_WRITER") if given is None else given)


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

    def switch(field: str) -> bool:
        return _is_on(setting(field))

    key = setting("kms_key") or None
    return S3Options(
        options.client,
        (setting("storage_class") or "").upper() or None,
        setting("encryption") or ("aws:kms" if key else None),
        key,
        switch("single_writer") or accepts_single_writer(options),
        seconds,
        setting("endpoint") or None,
        setting("profile") or None,
        setting("region") or None,
        switch("anonymous"),
        switch("requester_pays"),
        switch("spare_cold"),
        switch("boto3_only"),
        options.settings and tuple(dict(options.settings).items()),
    )


def for_any_store(options: S3Options) -> S3Options:
    """As `resolved`, without what only S3 would understand."""
    found = resolved(options)
    return S3Options(
        storage_class=options.storage_class,
        single_writer=accepts_single_writer(options),
        claim_seconds=found.claim_seconds,
        spare_cold=found.spare_cold,
        settings=found.settings,
    )
