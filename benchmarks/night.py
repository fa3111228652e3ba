"""What a night costs when there is nothing to do but its share of checks."""

import os

from journal import new_home, new_root
from measure import Bench, ours, shell

_NAMES = ("main", "second", "third")
_NIGHTS_FOR_ALL = 88
"""A night reads this part of a copy, since checks come two nights before their 90 days are over."""


def night(bench: Bench) -> None:
    """Against a walk of each copy and its share of checks, as two commands and as one audit."""
    home, count = new_home(bench), bench.objects
    roots = [new_root(bench, count, _NAMES[0]), *(bench.folder / name for name in _NAMES[1:])]
    for replica in roots[1:]:
        shell(ours("sync", replica, "--init", "-r", roots[0]))
    for root in roots:
        shell(ours("audit", "-r", root))
    configuration = bench.folder / "config.toml"
    tables = [f'[roots.{root.name}]\nurl = "{root}"\n' for root in roots]
    configuration.write_text("".join((tables[0], f"replicas = {list(_NAMES[1:])}\n", *tables[1:])))
    os.environ["OCFLSTORE_CONFIG"] = str(configuration)
    line = ours("night", "-r", "@main")
    bench.memory(f"first night, 3 copies of {count:,} objects", line, None)
    share = ("--max-bytes", count // _NIGHTS_FOR_ALL * 2048)
    audits = [ours("audit", *share, "-r", root) for root in roots]
    walks = [ours("ls", "-r", root) for root in roots]
    checks = [ours("audit", "--no-scan", *share, "-r", root) for root in roots]
    lines = {"night": line, "audits": " && ".join(audits), "walks": " && ".join(walks + checks)}
    times = bench.race(lines, rounds=min(3, bench.rounds))
    work = f"quiet night, 3 copies of {count:,} objects"
    bench.at_most(work, times["night"], "an `audit` of each share", times["audits"], 1.3)
    bench.at_most(work, times["night"], "`ls` and `audit --no-scan`", times["walks"], 1.3)
    del os.environ["OCFLSTORE_CONFIG"]
    configuration.unlink()
    bench.remove(home, *roots)
