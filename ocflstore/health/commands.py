"""The commands that clear each of the verdict's matters.

They may be run days later. So none names an object to `sync` or `repair`, since that would restore
it if it was taken down meanwhile.
"""

import os

from ..model.digests import digest_of
from ..model.display import move_command, rmdir_command, shell_word
from ..model.inventory import LAYOUT_FILE
from .codes import Code
from .facts import DAY, Stray, Survey
from .verdict import Matter

_THAWED_AT_ONCE = 50
_REPAIRED = (Code.VANISHED, Code.DAMAGED, Code.AHEAD, Code.RECORD_DAMAGED, Code.JOURNAL_DAMAGED)


def duration_word(seconds: float) -> str:
    for unit, length in (("d", DAY), ("h", 3600)):
        if seconds and seconds % length == 0:
            return f"{seconds // length:.0f}{unit}"
    return f"{seconds:.0f}s"


def command(name: str, root: str, state: str | None, *words: str) -> str:
    options = ("--root", root, *(("--state", state) if state else ()), *words)
    return " ".join(("ocflstore", name, *map(shell_word, options)))


def once(commands: list[str]) -> list[str]:
    """Each in its last place, so that an audit still follows all that it is to confirm."""
    return list(dict.fromkeys(commands[::-1]))[::-1]


class Commands:
    def __init__(self, survey: Survey, matters: list[Matter]) -> None:
        self._survey = survey
        self._names = [root.name for root in survey.roots]
        self._unusable = {each.copy for each in matters if each.code is Code.LAYOUT_UNUSABLE}

    def for_matter(self, matter: Matter) -> list[str]:
        copy = matter.copy or 0
        if matter.routes and all(self._unusable.intersection(x) for x in matter.routes):
            return []  # The layout comes first.
        match matter.code:
            case Code.UNREACHABLE:
                return [command("recover", name, None) for name in self._survey.undeclared]
            case Code.NIGHT_MISSED:
                return [command("night", name, None) for name in matter.names.first]
            case Code.LOST:
                return self._for_loss(matter)
            case code if code in _REPAIRED:
                return [*self._repairs(matter), *self._audits(copy)]
            case Code.JOURNAL_UNMARKED:
                return [self._on(copy, "upgrade", "--journal"), *self._audits(copy)]
            case Code.DIVERGED:
                join = self._on(0, "repair", "--damaged", "--reconcile", *self._replicas(copy))
                return [join, self._sync(0, copy), *self._audits(0, copy)]
            case Code.REMOVAL_WAITS if matter.routes:
                syncs = (
                    self._sync(source, copy, "--takedowns" if source else "--apply-removals")
                    for _, source in sorted(matter.routes)
                )
                return [*syncs, *self._audits(copy)]
            case Code.BEHIND:
                return [self._sync(0, copy), *self._audits(copy)]
            case Code.DRAFT_AHEAD:
                return [self._on(0, "repair", "--damaged", *self._replicas(copy)), *self._audits(0)]
            case _:
                return self._for_one_root(matter, copy)

    def _for_one_root(self, matter: Matter, copy: int) -> list[str]:
        root = self._survey.roots[copy]
        match matter.code:
            case Code.ROOT_FAULT if matter.names.first == [LAYOUT_FILE]:
                return []  # No job rewrites that file unasked.
            case Code.STRAY | Code.ROOT_FAULT if root.has_work_files or not root.strays:
                return [command("recover", root.name, None), *self._audits(copy)]
            case Code.STRAY if root.folder:
                return [*(_clearing(root.folder, x) for x in root.strays), *self._audits(copy)]
            case Code.COLD:
                ids = matter.names.first[:_THAWED_AT_ONCE]
                thaw = command("thaw", root.name, None, "--", *ids)
                return [thaw, self._on(copy, "audit", "--", *ids)]
            case Code.STRAY | Code.UNREADABLE | Code.UNCHECKED | Code.UNSCANNED:
                return self._audits(copy)
            case _:
                return []

    def _for_loss(self, matter: Matter) -> list[str]:
        """What may still be tried. A copy that does not help is then due for a check too."""
        repairs = self._repairs(matter)
        near = sorted(matter.places & self._survey.near)
        repairs += [self._on(0, "repair", "--damaged", "--replica", place) for place in near]
        alone = sorted(matter.copies - {copy for copy, _ in matter.routes}) if not near else []
        recoveries = [command("recover", self._names[copy], None) for copy in alone]
        # A repair also mends an object from its own inventories, but must be given a replica.
        helped = alone if len(self._names) > 1 else []
        for copy in helped:
            repairs.append(self._on(copy, "repair", "--damaged", *self._replicas(int(copy == 0))))
        involved = matter.copies.union(*matter.routes, (int(copy == 0) for copy in helped))
        return [*recoveries, *repairs, *self._audits(*sorted(involved))]

    def _on(self, copy: int, name: str, *words: str) -> str:
        return command(name, self._names[copy], self._survey.state, *words)

    def _replicas(self, *copies: int) -> list[str]:
        return [word for copy in copies for word in ("--replica", self._names[copy])]

    def _repairs(self, matter: Matter) -> list[str]:
        donors: dict[int, list[int]] = {}
        for copy, donor in sorted(matter.routes):
            donors.setdefault(copy, []).append(donor)
        return [
            self._on(copy, "repair", "--damaged", *self._replicas(*own))
            for copy, own in donors.items()
        ]

    def _sync(self, source: int, target: int, *words: str) -> str:
        return self._on(source, "sync", *self._replicas(target), *words)

    def _audits(self, *copies: int) -> list[str]:
        ages = {copy: duration_word(self._survey.roots[copy].check_every) for copy in copies}
        return [self._on(copy, "audit", "--older-than", age) for copy, age in ages.items()]


def _clearing(folder: str, stray: Stray) -> str:
    """It is moved to a name beside the root that no other stray has."""
    source = os.path.join(folder, *stray.path.split("/"))
    if stray.is_empty_folder:
        return rmdir_command(source)
    tag = digest_of("sha256", os.fsencode(stray.path + stray.stamp))[:8]
    return move_command(source, f"{folder.rstrip(os.sep)}-stray-{tag}")
