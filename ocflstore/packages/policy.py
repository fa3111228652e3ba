"""What a user asks of packages, beyond their specifications."""

import os
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from .bagit.profile import Profile


class Policy(NamedTuple):
    profile: "Profile | None" = None
    allow_remote: bool = False


def make_policy(profile: "str | os.PathLike[str] | Profile | None", allow_remote: bool) -> Policy:
    if isinstance(profile, str | os.PathLike):
        from .bagit.profile import read_profile

        profile = read_profile(profile)
    return Policy(profile, allow_remote)
