"""The names that BagIt gives to a bag's files and folders."""

import re

DECLARATION = "bagit.txt"
INFO = "bag-info.txt"
EARLY_INFO = "package-info.txt"
FETCH = "fetch.txt"
PAYLOAD = "data"
MANIFEST_NAME = re.compile(r"(tag)?manifest-([^/]+)\.txt")


def is_payload(path: str) -> bool:
    return path.startswith(PAYLOAD + "/")


def describes_payload(name: str) -> bool:
    """Whether this tag file describes the payload, and so must agree with it."""
    return name in (INFO, EARLY_INFO, FETCH) or bool(MANIFEST_NAME.fullmatch(name))
