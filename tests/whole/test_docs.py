"""Each page's `sh` blocks run as one script, and then its `python` blocks in the same folder.

The lines of its `output` blocks must be among those that they print, in that order. The
pages about buckets run on a server. A block of any other kind may have a command only if
`RUN_ELSEWHERE` names the test that runs it.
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
from support.servers import CREDENTIALS

PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/**/*.md"))]
RUNNERS = {"sh": ["sh", "-eux", "-c"], "python": [sys.executable, "-W", "error", "-c"]}
INDEX = PROJECT / "docs" / "README.md"
ON_SERVERS = {PROJECT / "docs/s3.md": "minio", PROJECT / "docs/azure.md": "azurite"}
RUN_ELSEWHERE = {
    ("disks.md", "bat"): "windows/test_manual.py",
    ("night.md", "cron"): "whole/test_jobs_manual.py",
}


def name_of(page):
    return "index" if page == INDEX else page.stem


def script(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))


def has_examples(page):
    return any(script(page, language) for language in RUNNERS)


def with_commands(text):
    """The opening fence of each block that has a command, with any indentation."""
    names = "|".join(application.list_commands(None))
    command = re.compile(rf"\bocflstore(\.exe)?( +(-|({names})\b)| *[|)])")
    blocks = re.findall(r"^( *(```+|~~~+)[^\n]*)\n(.*?)^ *\2", text, re.M | re.S)
    return [fence for fence, _, body in blocks if command.search(body)]


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = {**os.environ, "PATH": path, "OCFLSTORE_ROOT": "archive"}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run_page(page, folder, adapt=str):
    printed = [run([*how, adapt(script(page, kind))], folder) for kind, how in RUNNERS.items()]
    remaining = iter("".join(printed).splitlines())
    for line in filter(None, script(page, "output").splitlines()):
        assert line in remaining, "".join(printed)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if has_examples(page) and page not in ON_SERVERS], ids=name_of
)
@pytest.mark.slow
@pytest.mark.every_case
def test_examples_run(page, tmp_path):
    run_page(page, tmp_path)


@pytest.mark.parametrize(
    ("page", "bucket"), ON_SERVERS.items(), indirect=["bucket"], ids=ON_SERVERS.values()
)
@pytest.mark.every_server
@pytest.mark.every_case
@pytest.mark.on_azure
def test_examples_run_on_a_server(page, bucket, tmp_path, monkeypatch):
    """Only the place and the credentials differ from the page."""
    keys = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
    profile = tmp_path / "credentials"
    profile.write_text("[archive]\n" + "".join(f"{x.lower()} = {CREDENTIALS[x]}\n" for x in keys))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(profile))
    for key in keys:
        monkeypatch.delenv(key)

    def adapt(text):
        text = re.sub(r"(AZURE_STORAGE_CONNECTION_STRING)='.*'", r'\1="$\1"', text)
        assert "AccountName" not in text  # only the fixture may say where the server is
        return re.sub(r"s3://bucket|az://container", bucket.location, text)

    run_page(page, tmp_path, adapt)
    stored = {path.partition("/")[0] for path in bucket.paths() if path.endswith("/1843.txt")}
    assert stored == {"archive", "outbox" if bucket.server == "minio" else "replica"}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_command_is_run(page):
    """An `output` block only shows what a command has printed."""
    elsewhere = [language for name, language in RUN_ELSEWHERE if name == page.name]
    tested = {f"```{language}" for language in (*RUNNERS, "output", *elsewhere)}
    assert [fence for fence in with_commands(page.read_text()) if fence not in tested] == []


@pytest.mark.parametrize(("name", "language"), RUN_ELSEWHERE)
def test_the_other_tests_read_their_blocks(name, language):
    (page,) = [page for page in PAGES if page.name == name]
    test = (PROJECT / "tests" / RUN_ELSEWHERE[name, language]).read_text()
    assert script(page, language) and name in test and language in test


@pytest.mark.parametrize(
    ("fence", "line", "is_command"),
    [
        ("```console", "$ ocflstore serve", True),
        ("```", "ocflstore --root archive ls", True),
        ("   ```sh", "ocflstore init", True),
        ("```bat", r"C:\Scripts\ocflstore.exe night", True),
        ("```bash", 'eval "$(_OCFLSTORE_COMPLETE=bash_source ocflstore)"', True),
        ("```console", "$ ./run test && python -m support.year", False),
        ("```py", "from ocflstore import Store", False),
    ],
)
def test_a_command_is_noticed(fence, line, is_command):
    assert with_commands(f"Run ocflstore init:\n\n{fence}\n{line}\n```\n") == [fence] * is_command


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
