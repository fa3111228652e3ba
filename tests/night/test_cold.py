"""A night pays for no cold file unless the policy says so."""

import os

import pytest

from support.night_site import Site, codes, failed, step
from support.wire import Wire


class Cold:
    def __init__(self, folder, place, storage_class, **policy):
        self.site = Site(folder, others={"cloud": {"url": place.location}})
        self.site.roots["cloud"]["storage_class"] = storage_class
        self.site.set("cloud", **policy)
        self.wire = Wire(place)
        self.site.deliver("letters")

    def night(self):
        """The result, and how often content was read and asked to be thawed."""
        self.wire.log.clear()
        result = self.site.night(s3=self.wire.options)
        return result, self.wire.count("GetObject", "/content/"), self.wire.count("RestoreObject")


@pytest.mark.parametrize(
    "storage_class",
    [
        pytest.param("STANDARD_IA", marks=pytest.mark.long),
        pytest.param("GLACIER", marks=pytest.mark.thorough),
        pytest.param("GLACIER_IR", marks=pytest.mark.thorough),
    ],
)
def test_a_cold_copy_is_not_read_and_counts_only_if_trusted(tmp_path, moto, storage_class):
    cold = Cold(tmp_path, moto, storage_class)
    result, reads, thaws = cold.night()
    assert (result.verdict, codes(result), failed(result)) == ("due", {"cold"}, [])
    assert thaws == 0 and (reads == 0 or storage_class == "GLACIER")  # It refuses, at no cost.
    assert os.listdir(cold.site.drop) == ["letters"]

    cold.site.set("cloud", trust_cold=True)
    cold.site.rot("main", "letters", "v1/content/letter.txt")
    result, reads, thaws = cold.night()
    assert result.ok and "1 object mended" in result.subject, result.text
    assert thaws == 0 and (reads == 0 or storage_class == "GLACIER")
    assert os.listdir(cold.site.done) == ["letters"]


@pytest.mark.long
def test_read_cold_thaws_and_a_later_night_reads(tmp_path, moto):
    cold = Cold(tmp_path, moto, "GLACIER", read_cold=True)
    result, _, thaws = cold.night()
    assert (result.verdict, thaws) == ("due", 1) and os.listdir(cold.site.drop) == ["letters"]
    result, reads, thaws = cold.night()
    assert (result.ok, reads, thaws) == (True, 1, 0), result.text
    assert os.listdir(cold.site.done) == ["letters"]


@pytest.mark.thorough
def test_read_cold_pays_for_infrequent_access(tmp_path, moto):
    result, reads, thaws = Cold(tmp_path, moto, "STANDARD_IA", read_cold=True).night()
    assert (result.ok, reads, thaws) == (True, 1, 0), result.text


@pytest.mark.thorough
def test_files_that_a_lifecycle_rule_has_moved_can_be_spared(tmp_path, moto):
    cold = Cold(tmp_path, moto, None, read_cold=False, trust_cold=True)
    assert cold.night()[0].ok
    path = "letters/v1/content/letter.txt"
    moto.write(path, moto.read(path), StorageClass="ONEZONE_IA")
    result, reads, _ = cold.night()
    assert reads == 0 and step(result, "audit", "@cloud").counts == {"cold": 1}
