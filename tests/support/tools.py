"""What a test needs beyond Python. In CI nothing may be missing, so that no test is lost."""

import os
import shutil

import pytest


def missing(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def require(program):
    return shutil.which(program) or missing(f"{program} is not installed")
