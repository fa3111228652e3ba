"""What a user asks of packages, beyond their specifications."""

import os
from typing import NamedTuple

from .bagit.profile import Profile, read_profile


class Policy(NamedTuple):
    profile: Profile | None = None
    allow_remote: bool = False


def make_policy(profile: str | os.PathLike[str] | Profile | None, allow_remote: bool) -> Policy:
    if isinstance(profile, str | os.PathLike):
        profile = read_profile(profile)
    return Policy(profile, allow_remote)
