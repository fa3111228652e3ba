"""Each page's `sh` blocks run as one script, and then its `python` blocks in the same folder.

The lines of its `output` blocks must be among those that they print, in that order.
"""

import os
import re
import shlex
import subprocess
import sys
import typing
from pathlib import Path

import pytest

from ocflstore.cli.app import application
from ocflstore.replication import steps
from support.files import PROJECT, cli

PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/**/*.md"))]
RUNNERS = {"sh": ["sh", "-eux", "-c"], "python": [sys.executable, "-W", "error", "-c"]}
INDEX = PROJECT / "docs" / "README.md"


def name_of(page):
    return "index" if page == INDEX else page.stem


def script(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = {**os.environ, "PATH": path, "OCFLSTORE_ROOT": "archive"}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if script(page, "sh") or script(page, "python")],
    ids=name_of,
)
@pytest.mark.slow
@pytest.mark.every_case
def test_examples_run(page, tmp_path):
    printed = [run([*runner, script(page, kind)], tmp_path) for kind, runner in RUNNERS.items()]
    remaining = iter("".join(printed).splitlines())
    for line in filter(None, script(page, "output").splitlines()):
        assert line in remaining, "".join(printed)


@pytest.mark.slow
def test_the_first_example_gets_the_first_version_back(tmp_path):
    assert "First draft" in run(["sh", PROJECT / "examples" / "first-object.sh"], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_manual_has_every_case_of_the_decision():
    page = (PROJECT / "docs" / "copies.md").read_text()
    rows = re.findall(r"^\| (?!Step|Case)([A-Z][a-z ]+) \|", page, re.MULTILINE)
    cases = [kind.__name__ for kind in typing.get_args(steps.Step) if kind is not steps.Wait]
    cases += [reason.name for reason in steps.Reason]
    assert sorted(row.replace(" ", "").lower() for row in rows) == sorted(
        case.replace("_", "").lower() for case in cases
    )


@pytest.mark.parametrize("bucket", ["minio"], indirect=True)
@pytest.mark.every_server
@pytest.mark.long
@pytest.mark.parametrize("name", ["README.md", "docs/guides/take-down.md"])
def test_the_first_pages_run_in_a_bucket(bucket, tmp_path, name):
    """Only the places of the two roots differ from the page."""
    place = rf"\1{bucket.location}/\2"
    text = re.sub(
        r"(ROOT=|--root |sync |--from |--replica |url = \")(archive|replica)\b",
        place,
        script(PROJECT / name, "sh"),
    )
    run([*RUNNERS["sh"], f"export OCFLSTORE_ROOT={bucket.location}/archive\n{text}"], tmp_path)
    assert "archive/0=ocfl_1.1" in bucket.paths() and not (tmp_path / "archive").exists()


def test_the_index_lists_every_page():
    linked = {INDEX.parent / name for name in re.findall(r"\]\(([\w/-]+\.md)", INDEX.read_text())}
    assert linked == set(PAGES[1:]) - {INDEX}


def test_each_command_has_an_example_that_parses():
    names = re.findall(r"^  ([a-z]+)  ", cli("--help").text, re.MULTILINE)
    assert len(names) == 37
    for name in names:
        command = application.get_command(None, name)
        context = command.make_context(name, shlex.split(command.example.partition(" > ")[0]))
        assert f"Example:\n  ocflstore {name}" in command.get_help(context)


def test_shell_completion():
    assert "complete " in cli(env={"_OCFLSTORE_COMPLETE": "bash_source"}).text
    asked = {"_OCFLSTORE_COMPLETE": "bash_complete", "COMP_CWORD": "2"}
    assert cli(env={**asked, "COMP_WORDS": "ocflstore put --unp"}).text == "plain,--unpack\n"
