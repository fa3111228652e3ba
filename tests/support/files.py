"""Making and reading folders, and running the command line."""

import json
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

from .tools import missing

PROJECT = Path(__file__).parents[2]
ID = "ark:12345/6"
MIB = 1 << 20
CORPUS = Path(os.environ.get("OCFLSTORE_CORPUS", PROJECT.parent / "shared" / "corpus"))
COMMAND = [sys.executable, "-m", "ocflstore"]


def corpus(*parts):
    if not CORPUS.is_dir():
        missing(f"the public test files are not in {CORPUS}; set OCFLSTORE_CORPUS")
    return CORPUS.joinpath(*parts)


def corpus_cases(pattern):
    """For parametrize: relative paths, or one case that skips or fails if there is no corpus."""
    return sorted(str(path.relative_to(CORPUS)) for path in CORPUS.glob(pattern)) or ["absent"]


def writable_copy(source, target):
    shutil.copytree(source, target, copy_function=shutil.copyfile)
    for folder, _, _ in os.walk(target):
        os.chmod(folder, 0o755)
    return target


def make_folder(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data.encode() if isinstance(data, str) else data)
    return folder


def read_folder(folder):
    files, start = {}, len(str(folder)) + 1
    for top, _, names in os.walk(folder):
        for path in filter(os.path.isfile, (f"{top}/{name}" for name in names)):
            with open(path, "rb") as file:
                files[path[start:].replace(os.sep, "/")] = file.read()
    return files


def empty_folders(folder):
    return [path for path, folders, files in os.walk(folder) if not folders and not files]


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def contents(store, object_id=ID, version=None):
    stored = store.object(object_id)
    return {path: stored.read(path, version) for path in stored.files(version)}


def cli(*arguments, expect=0, env=None, stdin=b"", **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        input=stdin,
        env={**os.environ, **(env or {})},
        **options,
    )
    done.text, done.errors = done.stdout.decode(errors="replace"), done.stderr.decode()
    assert done.returncode == expect, done.text + done.errors
    assert "Traceback" not in done.errors or "--verbose" in arguments
    return done


def cli_json(*arguments, **options):
    return [json.loads(line) for line in cli("--json", *arguments, **options).stdout.splitlines()]
