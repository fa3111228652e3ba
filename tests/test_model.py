"""A short, seeded run of the archive's state machine."""

from support.archive_model import explore, on_s3
from support.places import LocalPlace


def test_every_success_is_true_on_a_disk():
    counts = explore(LocalPlace, 30, 1, shrink=False)
    assert all(
        counts[name] for name in ("put", "put (refused)", "repair: repaired", "sync: copied")
    )


def test_every_success_is_true_on_s3(moto):
    assert explore(on_s3(moto.endpoint), 2, 1, steps=15, shrink=False)["put"]
