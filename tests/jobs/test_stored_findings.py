"""The wordings by which the histories of earlier releases, and the journal, tell findings apart."""

import pytest

from ocflstore.journal.findings import MissingContent, WrongDigest, decoded, encoded, typed
from ocflstore.model.findings import Finding
from ocflstore.validation.report import UncheckedFinding
from support.jobs import fill


@pytest.mark.parametrize(
    ("code", "message", "kind"),
    [
        ("limit", "it could not be checked: a file is too large", UncheckedFinding),
        ("limit", "a file is too large", Finding),
        ("E092", "the inventory lists this file, but it is missing", MissingContent),
        ("E092", "the medium cannot give this file back: v1/content/missing.txt", Finding),
        ("E093", "its blake2b-512 is 0a, but an inventory says 1b", WrongDigest),
    ],
)
def test_what_releases_stored_gets_its_type(code, message, kind):
    found = typed(Finding(code, "error", message, "."))
    assert [type(each) for each in (found, *decoded(encoded((found,))))] == [kind, kind]


def test_the_validator_still_uses_those_wordings(local):
    store = fill(local.create(), ["a:1"])
    local.delete(f"{store.path('a:1')}/v1/content/file1")
    local.write(f"{store.path('a:1')}/v2/content/file2", b"other")
    found = next(iter(store.validate())).findings
    kinds = {each.path: type(typed(each)) for each in found if each.code == "E092"}
    assert kinds == {"v1/content/file1": MissingContent, "v2/content/file2": WrongDigest}
