import subprocess
from fnmatch import fnmatchcase
from unicodedata import normalize

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocflstore import RefusedError, Store, ingest
from support.files import ID, cli, contents, make_folder, read_folder
from support.jobs import run
from support.packages import tar_of
from support.tools import require

NFC, NFD = (normalize(form, "privé") for form in ("NFC", "NFD"))
PATHS = [
    "a.txt",
    "private/x.txt",
    "docs/private/y.txt",
    "docs/b.tmp",
    "c.tmp",
    f"{NFD}/z.txt",
    "take [1].wav",
    "take 1.wav",
    "set [2]/n.bak",
]
FILES = {path: path.encode() for path in PATHS}
PRIVATE = {"private/x.txt", "docs/private/y.txt"}
LEFT_OUT = {
    "private": PRIVATE,
    "./private/": PRIVATE,
    "**/private": PRIVATE,
    "**/private/**": PRIVATE,
    "/private": {"private/x.txt"},
    "/private/***": {"private/x.txt"},
    "docs/**/private": {"docs/private/y.txt"},
    "docs\\private\\": {"docs/private/y.txt"},
    "/*.tmp": {"c.tmp"},
    "**/*.tmp": {"c.tmp", "docs/b.tmp"},
    "docs/*.txt": {"docs/private/y.txt"},
    NFC: {f"{NFD}/z.txt"},
    f"/{NFC}/*": {f"{NFD}/z.txt"},
    "take [1].wav": {"take [1].wav"},
    "/take [1].wav": {"take [1].wav"},
    "take \\[1\\].wav": {"take [1].wav"},
    "take [0-9].wav": {"take 1.wav"},
    "set [2]/*.bak": {"set [2]/n.bak"},
}


def codes(result):
    return [(item.code, item.path) for item in result.findings]


@pytest.mark.parametrize("pattern", LEFT_OUT)
def test_one_matcher_serves_every_command(local, tmp_path, pattern):
    store, source = local.create(), make_folder(tmp_path / "drop/in", FILES)
    tar_of(tmp_path / "in.tar", FILES)
    results = [
        store.put(source, "folder", exclude=[pattern]),
        store.put(tmp_path / "in.tar", "tar", exclude=[pattern], unpack=True),
        run(ingest, store, tmp_path / "drop", exclude=[pattern])["in"],
    ]
    store.put(source, "all")
    results.append(store.get("all", tmp_path / "out", exclude=[pattern]))
    store.get("all", tmp_path / "only", paths=[pattern if "/" in pattern[:-1] else f"**/{pattern}"])
    kept = FILES.keys() - LEFT_OUT[pattern]
    assert [contents(store, name).keys() for name in ("folder", "tar", "in")] == [kept] * 3
    assert read_folder(tmp_path / "out").keys() == kept
    assert not any(result.findings for result in results)
    if not pattern.startswith("./") and "\\private" not in pattern:
        assert read_folder(tmp_path / "only").keys() == LEFT_OUT[pattern]


def test_a_pattern_may_begin_with_the_sources_own_path(local, tmp_path, monkeypatch):
    store, source = local.create(), make_folder(tmp_path / "drop/in [a]", FILES)
    monkeypatch.chdir(tmp_path)
    starts = [source, "drop/in [a]", "./drop/in [a]", "in [a]", "/in [a]", tmp_path / "drop" / "*"]
    for number, start in enumerate(starts):
        assert not store.put("drop/in [a]", f"{number}", exclude=f"{start}/private").findings
        assert FILES.keys() - contents(store, f"{number}") == {"private/x.txt"}
    packed = tar_of(tmp_path / "in.tar", FILES, "gift")
    assert not store.put(packed, "tar", exclude="gift/private", unpack=True).findings
    assert FILES.keys() - contents(store, "tar") == {"private/x.txt"}
    # The folders above the source are not its own.
    above = ["/" + tmp_path.parts[1], "drop", f"/{tmp_path.parts[1]}/**", "*/*/*/*"]
    assert store.put(source, "all", exclude=above).added == len(FILES)


def test_a_source_with_a_folder_of_its_own_name(local, tmp_path, monkeypatch):
    store = local.create()
    make_folder(tmp_path / "photos", {"a.jpg": "a", "photos/b.jpg": "b", "n.txt": "n"})
    monkeypatch.chdir(tmp_path)
    assert codes(store.put("photos", ID, exclude="photos/*.jpg")) == [("exclude-missed", "a.jpg")]
    assert contents(store).keys() == {"a.jpg", "n.txt"}
    assert not store.put("photos", ID, exclude="/photos/*.jpg").findings


@pytest.mark.posix
def test_a_drop_folder_that_is_reached_by_a_link(local, tmp_path, monkeypatch):
    store = local.create()
    make_folder(tmp_path / "drop/d", FILES)
    (tmp_path / "link").symlink_to("drop")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert not run(ingest, store, "link", exclude=["link/*/private", "~/drop/d/a.txt"])[
        "d"
    ].findings
    assert FILES.keys() - contents(store, "d") == {"private/x.txt", "a.txt"}


def test_a_source_in_a_bucket(moto):
    store = moto.create()
    url = f"s3://{moto.bucket}/drop/in"
    for path, data in FILES.items():
        moto.client.put_object(Bucket=moto.bucket, Key=f"drop/in/{path}", Body=data)
    assert not store.put(url, ID, exclude=[f"{url}/private", "take [1].wav", NFC]).findings
    assert FILES.keys() - contents(store) == {"private/x.txt", "take [1].wav", f"{NFD}/z.txt"}


@pytest.mark.parametrize(
    ("pattern", "path", "advice"),
    [
        ("Private", "docs/private/y.txt", "letter case"),
        ("*.TMP", "c.tmp", "letter case"),
        ("private/y.txt", "docs/private/y.txt", "write '**/private/y.txt'"),
        ("'*.tmp'", "c.tmp", "write '*.tmp'"),
        ("*.{bak,tmp}", "set [2]/n.bak", "write '*.bak'"),
        ("*.tmp,*.bak", "c.tmp", "write '*.tmp'"),
        ("private ", "docs/private/y.txt", "write 'private'"),
        ("D:\\Gifts\\in\\private", "private/x.txt", "write '/private'"),
        ("*/a.txt", "a.txt", "write '/a.txt'"),
        ("take [1].*", "take [1].wav", "write 'take \\[1].*'"),
        ("SET [2]", "set [2]/n.bak", "letter case"),
        ("drop/**/private", "docs/private/y.txt", "write '**/private'"),
        ("in/*.tmp", "c.tmp", "write '/*.tmp'"),
        ("i?", "in", "the source itself"),
        ("!a.txt", None, "no meaning"),
    ],
)
def test_a_near_miss_is_never_silent(local, tmp_path, monkeypatch, pattern, path, advice):
    monkeypatch.chdir(tmp_path)
    store, source = local.create(), make_folder(tmp_path / "drop/in", FILES)
    with pytest.raises(RefusedError):
        store.put(source, ID, exclude=pattern, strict=True)
    [warning] = run(ingest, store, source.parent, exclude=pattern)["in"].findings
    assert (warning.code, warning.path) == ("exclude-missed", path) and advice in warning.message


def test_what_no_pattern_can_reach_is_named(local, folder, tmp_path):
    store = local.create()
    drop = folder({"x.bak": "x", "whole/a": "a"})
    tar_of(drop / "d.tar", FILES)
    items = run(ingest, store, drop, exclude=["/private", "x.*k", str(drop / "whole"), ".DS_Store"])
    assert {name: codes(item) for name, item in items.items()} == {
        "d.tar": [("exclude-missed", "d.tar/private/x.txt")],
        "x.bak": [("exclude-missed", "x.bak")],
        "whole": [("exclude-missed", "whole")],
    }
    wrapped = folder({f"gift/{path}": data for path, data in FILES.items()})
    assert "'/gift/private'" in store.put(wrapped, ID, exclude="/private").findings[0].message
    got = store.get(ID, tmp_path / "out", exclude=["PRIVATE"])
    assert codes(got) == [("exclude-missed", "gift/docs/private/y.txt")]


@pytest.mark.posix
def test_a_file_that_is_named_like_a_pattern(local, folder):
    store, source = local.create(), folder({"*.tmp": "", "a.tmp": "a", "why?": "", "whys": "s"})
    result = store.put(source, ID, exclude=["*.tmp", "why?"])
    assert contents(store).keys() == {"a.tmp", "whys"}
    assert codes(result) == [("exclude-missed", "a.tmp")] and "'**.tmp'" in str(result.findings)
    store.put(source, ID, exclude=["**.tmp", "why?"])
    assert contents(store).keys() == {"whys"}


def test_a_pattern_that_matches_nothing_draws_a_warning_from_put_alone(local, folder):
    store, drop = local.create(), folder({"d/a": "a"})
    done = cli("put", drop / "d", ID, "--exclude", "nothing", "--strict", "--root", local.location)
    assert "nothing was left out by 'nothing'" in done.errors
    assert not run(ingest, store, drop, exclude="nothing")["d"].findings


PARTS = st.sampled_from(["a", "b", "*", "**", "a*", "*.x", "?", "[ab]", "ab"])
TREE = {f"{a}/{b}/{c}.x": b"" for a in ("a", "b") for b in ("a", "ab") for c in "ab"} | {"a.x": b""}


@pytest.fixture(scope="module")
def work_tree(tmp_path_factory):
    folder = make_folder(tmp_path_factory.mktemp("patterns") / "source", TREE)
    subprocess.run(
        [require("git"), "init", "-q", "--separate-git-dir", folder.parent / "git", folder],
        check=True,
    )
    return folder, Store.create(folder.parent / "root")


@pytest.mark.posix
@settings(max_examples=120)
@given(start=st.sampled_from(["", "/"]), parts=st.lists(PARTS, min_size=1, max_size=3))
@pytest.mark.slow
def test_a_pattern_matches_what_git_or_the_last_release_would(work_tree, start, parts):
    (source, store), pattern = work_tree, start + "/".join(parts)
    command = ["git", "ls-files", "--others", "--ignored", f"--exclude={pattern}"]
    by_git = set(subprocess.check_output(command, cwd=source, text=True).split())

    def by_the_last_release(path):
        names = path.split("/")
        folders = ["/".join(names[:end]) for end in range(1, len(names) + 1)]
        return any(fnmatchcase(text, pattern) for text in names + folders)

    result = store.put(source, ID, exclude=[pattern, ".git"], dry_run=True, allow_empty=True)
    left_out = TREE.keys() - {change.path for change in result.changes}
    assert left_out == by_git | set(filter(by_the_last_release, TREE))
