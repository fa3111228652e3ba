"""What a night puts right by itself, and what it leaves alone."""

import os
import re
import shutil
from itertools import product

import pytest

from ocflstore import Store, status
from support import advice
from support.files import contents, make_folder
from support.journals import forget_all
from support.night_site import Site, codes, failed, step, warned

MANY = "abcdef"


def three(folder, ids, **policy):
    return Site(folder, ids, others={"third": {"url": folder / "third"}}, **policy)


@pytest.mark.slow
def test_each_copy_is_repaired_from_whichever_is_sound(tmp_path):
    site = three(tmp_path, "abc")
    for sound, name in zip(site.roots, "abc", strict=True):
        for root in site.roots.keys() - {sound}:
            site.rot(root, name)
    result = site.good_night()
    assert [step(result, "repair", f"@{root}").mended for root in site.roots] == [2, 2, 2]
    assert all(site.file(root, x).read_text() == x for root in site.roots for x in "abc")


@pytest.mark.long
def test_two_copies_that_are_each_half_sound_mend_each_other(tmp_path):
    site = Site(tmp_path)
    site.main.put(b"1", "a", name="file")
    site.main.put(b"2", "a", name="file")
    site.good_night()
    site.rot("main", "a")
    site.rot("second", "a", "v2/content/file")
    site.good_night()


@pytest.mark.parametrize("root", ["main", "second"])
def test_a_lost_object_comes_back_and_is_told_of(tmp_path, root):
    site = Site(tmp_path, "ab")
    site.good_night()
    shutil.rmtree(tmp_path / root / "a")
    assert "1 object mended" in site.good_night().subject
    assert site.file(root, "a").read_text() == "a" and len(site.notices()) == 1


@pytest.mark.long
def test_without_repair_the_damage_stays_and_the_advice_works(tmp_path):
    site = Site(tmp_path, "a", repair=False)
    site.rot("main", "a")
    result = site.night()
    assert not result.ok and codes(result) == {"damaged"} and not failed(result)
    assert (site.file("main", "a").read_text(), site.file("second", "a").read_text()) == ("?", "a")
    paste_commands(result)
    site.good_night()


@pytest.mark.parametrize("root", ["main", "second"])
@pytest.mark.long
def test_a_takedown_reaches_every_copy_only_if_the_policy_says_so(tmp_path, root):
    site = three(tmp_path, "ab")
    site.stores[root].purge("a", reason="asked")
    result = site.night()
    assert not result.ok and "removal-waits" in codes(result)
    assert [name for name in site.roots if not site.file(name, "a").exists()] == [root]
    site.set(apply_removals=True)
    site.good_night()
    assert all(list(store) == ["b"] for store in site.stores.values())


@pytest.mark.parametrize(("removing", "holding"), [("main", "second"), ("second", "main")])
@pytest.mark.long
def test_a_hold_outlasts_a_takedown_in_the_other_copy(tmp_path, removing, holding):
    site = Site(tmp_path, "ab", apply_removals=True)
    site.stores[holding].hold(["a"], reason="lawsuit")
    site.stores[removing].purge("a", reason="asked")
    result = site.night()
    assert not result.ok and "removal-held" in codes(result)
    assert site.file(holding, "a").read_text() == "a"
    site.stores[holding].release(["a"], reason="settled")
    site.good_night()
    assert list(site.main) == list(site.second) == ["b"]


def test_a_hold_in_the_last_replica_protects_the_one_before(tmp_path):
    site = three(tmp_path, "a", apply_removals=True)
    site.stores["third"].hold(["a"], reason="lawsuit")
    site.main.purge("a", reason="asked")
    assert "removal-held" in codes(site.night())
    assert site.file("second", "a").exists() and site.file("third", "a").exists()


def test_a_delivery_for_a_lost_object_begins_no_second_history(tmp_path):
    site = Site(tmp_path, "a")
    site.good_night()
    shutil.rmtree(tmp_path / "main/a")
    make_folder(site.drop / "a", {"file": "a", "more": "b"})
    assert step(site.good_night(), "ingest").counts == {"updated": 1}
    assert contents(site.second, "a", "v1") == {"file": b"a"}


@pytest.mark.parametrize("root", ["main", "second"])
@pytest.mark.long
def test_many_removals_are_no_mass_loss(tmp_path, root):
    site = Site(tmp_path, MANY, apply_removals=True)
    site.good_night()
    for name in MANY[1:]:
        site.stores[root].purge(name, reason="asked")
    assert not warned(site.good_night()) and list(site.main) == list(site.second) == ["a"]


@pytest.mark.long
def test_a_draft_is_copied_as_it_changes_and_never_committed(tmp_path):
    site = Site(tmp_path, "a")
    for text in (b"1", b"2"):
        site.main.put(text, "a", name="file", draft=True)
        assert not site.good_night().needs_telling
        assert contents(site.second, "a") == {"file": text}
        assert status(site.main).drafts == status(site.second).drafts == 1
    site.main.commit("a")
    assert not site.good_night().needs_telling
    assert contents(site.second, "a", "v2") == {"file": b"2"} and not status(site.second).drafts


@pytest.mark.slow
def test_a_missing_main_root_is_not_made_and_the_rest_goes_on(tmp_path):
    site = three(tmp_path, "a", report=tmp_path / "page.html")
    site.good_night()
    assert 'class="verdict good"' in (tmp_path / "page.html").read_text()
    mount = site.unmount("main")
    site.rot("second", "a")
    site.deliver("letters")
    result = site.night()
    assert failed(result) == [("open", "@main"), ("ingest", str(site.drop))]
    assert result.verdict == "attention" and codes(result) == {"unreachable"}
    assert site.file("second", "a").read_text() == "a"
    assert 'class="verdict bad"' in (tmp_path / "page.html").read_text()
    assert "@main could not be seen" in site.notices()[0]["text"]
    assert not (tmp_path / "main").exists() and os.listdir(site.drop) == ["letters"]
    mount()
    site.good_night()


def test_an_empty_mount_point_stays_empty(tmp_path):
    site = Site(tmp_path, "a")
    site.unmount("second")
    (tmp_path / "second").mkdir()
    result = site.night()
    assert failed(result) == [("open", "@second")] and codes(result) == {"unreachable"}
    assert step(result, "audit").counts == {"valid": 1} and not os.listdir(tmp_path / "second")


def test_with_no_copy_at_hand_the_notice_is_still_sent(tmp_path):
    site = Site(tmp_path, report=tmp_path / "page.html", metrics=tmp_path / "numbers")
    for root in site.roots:
        site.unmount(root)
    ran = site.command("--quiet")
    assert ran.code == 1 and "unexpected" not in ran.text
    assert site.notices()[0]["verdict"] == "attention"
    assert 'class="verdict bad"' in (tmp_path / "page.html").read_text()
    assert 'verdict="attention"} 1' in (tmp_path / "numbers").read_text()


def paste_commands(result):
    commands = re.findall(r"^ +(ocflstore .*)", result.text, re.MULTILINE)
    assert commands, result.text
    for command in commands:
        advice.paste(command)


def lose_most(site, root):
    for name in MANY[1:]:
        shutil.rmtree(site.folder / root / name)


def mount_a_new_root(site, root):
    site.unmount(root)
    Store.create(site.folder / root, layout="0002")


def mount_another_archive(site, root):
    mount_a_new_root(site, root)
    Store.open(site.folder / root).put(b"theirs", "foreign", name="file")


def mount_an_old_backup(site, root):
    site.unmount(root)
    (site.folder / f"{root}-backup").rename(site.folder / root)


def mishaps():
    """Without a cache, as on another machine, only the journals can tell what has happened."""
    usual = {(lose_most, "main", True): (), (mount_another_archive, "second", False): ()}
    usual[lose_most, "second", True] = usual[mount_an_old_backup, "main", False] = pytest.mark.long
    kinds = (lose_most, mount_a_new_root, mount_another_archive, mount_an_old_backup)
    for case in product(kinds, ("main", "second"), (True, False)):
        yield pytest.param(*case, marks=usual.get(case, pytest.mark.thorough))


@pytest.mark.parametrize(("mishap", "root", "is_cached"), list(mishaps()))
@pytest.mark.slow
def test_a_mass_loss_is_left_to_a_person(tmp_path, mishap, root, is_cached):
    site = Site(tmp_path, MANY[0])
    shutil.copytree(tmp_path / root, tmp_path / f"{root}-backup")
    for name in MANY[1:]:
        site.main.put(name.encode(), name, name="file")
    site.good_night()
    mishap(site, root)
    if not is_cached:
        forget_all()
        site.set()
    before = [site.objects(name) for name in site.roots]
    for _ in range(2):
        result = site.night()
        assert warned(result) == [(f"@{root}", "mass-loss")] and not result.ok, result.text
        assert [site.objects(name) for name in site.roots] == before
    paste_commands(result)
    result = site.night()
    assert not warned(result), result.text
    assert all(site.file(root, name).read_text() == name for name in MANY)
    assert result.ok or mishap is mount_another_archive, result.text


@pytest.mark.long
def test_a_new_replica_is_filled(tmp_path):
    site = Site(tmp_path, MANY)
    site.good_night()
    site.roots["third"], site.policies["third"] = {"url": tmp_path / "third"}, {}
    site.set()
    third = Store.create("@third")
    assert not warned(site.good_night()) and sorted(third) == list(MANY)


@pytest.mark.parametrize("root", ["main", "second"])
@pytest.mark.long
def test_a_small_archive_is_not_written_into_another(tmp_path, root):
    site = Site(tmp_path, "ab")
    site.good_night()
    mount_another_archive(site, root)
    before = [site.objects(name) for name in site.roots]
    assert warned(site.night()) == [(f"@{root}", "mass-loss")]
    assert [site.objects(name) for name in site.roots] == before


def test_deliveries_wait_while_the_main_root_is_in_doubt(tmp_path):
    site = Site(tmp_path, "ab")
    site.good_night()
    mount_a_new_root(site, "main")
    site.deliver("letters")
    assert "the deliveries wait" in step(site.night(), "ingest").message
    assert not site.objects("main") and os.listdir(site.drop) == ["letters"]


@pytest.mark.parametrize("root", ["main", "second"])
def test_damage_that_the_sync_meets_is_repaired_in_the_same_night(tmp_path, root):
    site = Site(tmp_path, "a", check_every="90d")
    site.good_night()
    site.file(root, "a").write_text("a longer text")
    site.good_night()
    assert site.file(root, "a").read_text() == "a"
