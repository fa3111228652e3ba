"""The releases, out of the repository's history, to run beside today's code."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

FIRST = "fbd9585a1e880ca11c6868b6462618703d5a0ef7"
SECOND = "e1e1a1aca2a521ebad645c373c6fa4b34e4e6557"


def release(commit, folder):
    """The environment in which Python imports it; None if this checkout lacks the history."""
    command = ["git", "archive", commit, "ocflstore", "layouts"]
    try:
        done = subprocess.run(
            command, cwd=Path(__file__).parents[2], capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return {"PYTHONPATH": os.pathsep.join([str(folder), f"{folder}/layouts"])}
