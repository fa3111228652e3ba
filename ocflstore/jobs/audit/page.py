"""The audit's report: one HTML page that needs no other file and runs no script."""

import html
import re
import shlex
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from itertools import islice

from ...model.display import count, escaped, size
from ...model.findings import Finding
from .examine import RESIZED, RETURNED, REWRITTEN, WENT_BACK
from .history import AGES, DAY, VANISHED, Row
from .overview import COPY_STATES, Overview
from .status import Status

_Step = tuple[str, str]
"""Advice, and what to type."""

_FINDINGS_SHOWN = 5
_FAILURES_SHOWN = 500
_STRAYS = {"E001", "E015", "E023", "E024", "E067"}
_MISMATCH = re.compile(r"^its \S+ is \w+, but an inventory says \w+$")
_STYLE = """
:root { color-scheme: light dark; --ink: #1c2430; --soft: #566273; --page: #fff; --box: #f3f5f8;
  --good: #17693c; --bad: #b3261e; --wait: #8a5a00; --bar: #3567a8 }
@media (prefers-color-scheme: dark) { :root { --ink: #e6eaf0; --soft: #a3adbb; --page: #14181e;
  --box: #1f2630; --good: #6fd49a; --bad: #ff8f87; --wait: #e8b95c; --bar: #7fabe6 } }
body { font: 16px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--page);
  max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin: 0 } h2 { margin-top: 2rem } h3 { margin: 0 } p { margin: .4rem 0 }
.soft { color: var(--soft) } .good { color: var(--good) } .bad { color: var(--bad) }
.wait { color: var(--wait) } .verdict { font-size: 1.4rem; font-weight: 600; margin: 1.2rem 0 }
.figures { display: grid; gap: .75rem; grid-template-columns: repeat(auto-fit, minmax(9rem, 1fr)) }
.figures div, article { background: var(--box); border-radius: .4rem; padding: .8rem 1rem }
.figures b { display: block; font-size: 1.6rem }
article { border-left: .3rem solid var(--bad); margin: .75rem 0; break-inside: avoid }
svg { width: 100%; max-width: 40rem } text { fill: var(--ink); font-size: 14px }
rect { fill: var(--bar) } rect.wait { fill: var(--wait) }
pre { font-size: .9em; white-space: pre-wrap; margin: .3rem 0; padding: .4rem .6rem;
  background: var(--page); border-radius: .3rem; user-select: all }
table { border-collapse: collapse; width: 100% } th { overflow-wrap: normal }
td, th { text-align: left; padding: .3rem .5rem; border-bottom: 1px solid var(--soft) }
ul { margin: .4rem 0; padding-left: 1.2rem; color: var(--soft) }
"""


def _text(value: str) -> str:
    return html.escape(escaped(value))


def _time(timestamp: float) -> str:
    return f"{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%d %H:%M} UTC"


def render(overview: Overview, failures: Iterable[Row], name: str | None) -> Iterator[str]:
    """`name` is what commands call the root, if that is not its path or URL."""
    yield (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
        f"<title>Archive audit</title><style>{_STYLE}</style>\n<h1>Archive audit</h1>\n"
        f'<p class="soft">{_text(overview.root)}, as of {_time(overview.ended)}</p>\n'
    )
    yield from _health(overview)
    yield "<h2>When objects were last checked</h2>\n"
    yield from _chart(overview)
    yield from _holdings(overview.holdings)
    if overview.failing or overview.root_faults:
        yield "<h2>What needs attention</h2>\n"
    if overview.failing:
        yield (
            '<p class="soft">The commands are for whoever runs the archive. REPLICA stands for '
            "the location of its second copy. An object stays listed until an audit finds it "
            "sound.</p>\n"
        )
    root = _quoted(name or overview.root)
    for row in islice(failures, _FAILURES_SHOWN):
        since = f"First found {_time(row.failing_since or overview.ended)}."
        yield _failure(row.id or row.path, since, row.findings, *_advice(row, root))
    if (more := overview.failing - _FAILURES_SHOWN) > 0:
        yield f"<p><b>And {more:,} more.</b> The audit's own output names them all.</p>\n"
    if overview.root_faults:
        advice = "Move away what does not belong. If a write was interrupted:"
        steps = [(advice, f"ocflstore recover --root {root}")]
        what = "There are faults outside the objects."
        yield _failure("The storage root", "", overview.root_faults, what, steps)
    yield "</html>\n"


def _health(overview: Overview) -> Iterator[str]:
    total = count(overview.objects, "object")
    if overview.failing:
        verb = "needs" if overview.failing == 1 else "need"
        tone, verdict = "bad", f"{overview.failing:,} of {total} {verb} attention"
    elif overview.root_faults:
        tone, verdict = "bad", "No object is damaged, but the storage root needs attention"
    elif overview.never_checked:
        tone, verdict = "wait", f"No damage found; {overview.never_checked:,} of {total} unchecked"
    elif not overview.objects:
        tone, verdict = "wait", "The archive holds no objects"
    elif stale := overview.by_age[AGES[-1][0]]:
        tone, verdict = "wait", f"No damage found; {stale:,} of {total} unchecked for over a year"
    elif cold := overview.cold:
        tone, verdict = "wait", f"No damage found; {cold:,} of {total} archived, and not read"
    else:
        tone, verdict = "good", f"No damage found in {total}"
    yield f'<p class="verdict {tone}">{verdict}</p>\n<div class="figures">'
    days = (overview.ended - (overview.oldest_check or overview.ended)) // DAY
    for figure, meaning in (
        (f"{overview.objects:,}", "objects in the archive"),
        (f"{overview.checked_now:,}", f"checked in this run, {size(overview.bytes_now)}"),
        (f"{overview.never_checked:,}", "never checked"),
        (count(int(days), "day") if days else "Under a day", "since the oldest check"),
    ):
        yield f"<div><b>{figure}</b>{meaning}</div>"
    yield "</div>\n"


def _holdings(held: Status) -> Iterator[str]:
    yield (
        f"<h2>Holdings</h2>\n<p>{count(held.objects, 'object')} in "
        f"{count(held.versions, 'version')}. Their heads hold {count(held.files, 'file')} of "
        f"{size(held.bytes)}, and all versions together take {size(held.stored_bytes)}.</p>\n"
    )
    if not held.copies:
        return
    headings = ("Replica", *map(str.capitalize, COPY_STATES), "Content last audited")
    yield f"<h2>Copies</h2>\n<table><tr>{''.join(f'<th>{text}</th>' for text in headings)}</tr>\n"
    for copy in held.copies:
        cells = f'<td colspan="6" class="bad">{_text(copy.error or "")}</td>'
        if copy.checks:
            texts = [f"{getattr(copy, state):,}" for state in COPY_STATES]
            cells = "".join(f"<td>{text}</td>" for text in (*texts, copy.checks.in_words()))
        yield f"<tr><td>{_text(copy.root)}</td>{cells}</tr>\n"
    yield "</table>\n"


def _share(part: int, whole: int) -> str:
    """Rounding must not turn a few into none, or most into all."""
    if part < whole and not 0.01 <= part / whole <= 0.99:
        return "under 1%" if 2 * part < whole else "over 99%"
    return f"{part / whole:.0%}"


def _chart(overview: Overview) -> Iterator[str]:
    bars = {**overview.by_age, "Never": overview.never_checked}
    spoken = "; ".join(f"{label}: {number}" for label, number in bars.items())
    yield f'<svg viewBox="0 0 620 {28 * len(bars)}" role="img" aria-label="{spoken}">\n'
    for index, (label, number) in enumerate(bars.items()):
        top = 28 * index
        width = max(2, round(290 * number / max(bars.values()))) if number else 0
        share = f" ({_share(number, overview.objects)})" if number else ""
        tone = ' class="wait"' if label == "Never" else ""
        yield (
            f'<text x="0" y="{top + 18}">{label}</text>'
            f'<rect x="135" y="{top + 4}" width="{width}" height="20"{tone}/>'
            f'<text x="{width + 141}" y="{top + 18}">{number:,}{share}</text>\n'
        )
    yield "</svg>\n"


def _quoted(word: str) -> str:
    """For a shell. What cannot be shown as it is takes the escapes of bash and zsh."""
    if escaped(word) == word:
        return shlex.quote(word)
    plain = range(32, 127)
    codes = word.encode(errors="surrogateescape")
    return "$'{}'".format(
        "".join(chr(c) if c in plain and chr(c) not in "'\\" else f"\\x{c:02x}" for c in codes)
    )


def _advice(row: Row, root: str) -> tuple[str, list[_Step]]:
    """What has happened, and what to do."""
    codes = {finding.code for finding in row.findings}
    name = _quoted(row.id or "")
    repair_all = f"repair --root {root} --from REPLICA"
    repair = f"{repair_all} {'-- ' if (row.id or '').startswith('-') else ''}{name}"
    thaw = f"thaw --root {root} -- {name}"
    forget = "--forget=" + name
    if VANISHED in codes:
        return "The object is gone.", [
            ("Restore it from a replica:", f"ocflstore {repair}"),
            ("Or, if it was purged on purpose, add this to the next audit only:", forget),
        ]
    if WENT_BACK in codes:
        steps = [("Restore them from a replica:", f"ocflstore {repair}")]
        return "The object has lost its latest versions.", steps
    if REWRITTEN in codes:
        advice = "Compare it with a replica. If that was intended, add this to the next audit only:"
        return "The object's history has been replaced.", [(advice, forget)]
    if RETURNED in codes:
        steps = [("Remove it again, or keep it with:", f"ocflstore {repair}")]
        return "Something that was removed on purpose has come back.", steps
    if RESIZED in codes:
        steps = [("Restore them, so that the next audit can tell which:", f"ocflstore {thaw}")]
        return "Some of its archived files have changed their size.", steps
    if not any(code[1:].isdigit() for code in codes):
        advice = "Have the storage looked at, or use 'thaw' if its inventory is archived. "
        return "The object could not be read.", [(advice + "The next audit tries again.", "")]
    if row.is_astray:
        steps = [("Move it away if it is a stray copy. Otherwise:", f"ocflstore {repair_all}")]
        return "The object is unrecognisable or out of place.", steps
    if codes <= _STRAYS:
        advice = "Move them away. If they are left from an interrupted write:"
        steps = [(advice, f"ocflstore recover --root {root}")]
        return "The object holds files that do not belong to it.", steps
    return "The object is damaged.", [("Restore it from a replica:", f"ocflstore {repair}")]


def _details(findings: tuple[Finding, ...]) -> list[str]:
    """One line for each fault, however many rules it breaks."""
    codes: dict[str, list[str]] = {}
    for finding in findings:
        place = "" if finding.path in (None, ".") else f"{finding.path}: "
        message = _MISMATCH.sub("it does not match its digest", finding.message)
        codes.setdefault(place + message, []).append(finding.code)
    lines = [f"{text} ({', '.join(names)})" for text, names in codes.items()]
    return lines[:_FINDINGS_SHOWN] + (["and more"] if lines[_FINDINGS_SHOWN:] else [])


def _failure(
    name: str, since: str, findings: tuple[Finding, ...], what: str, steps: list[_Step]
) -> str:
    advice = "".join(
        f"<p>{words}</p>" + (f"<pre>{html.escape(command)}</pre>" if command else "")
        for words, command in steps
    )
    details = "".join(f"<li>{_text(line)}</li>" for line in _details(findings))
    return (
        f'<article><h3>{_text(name)}</h3><p><b class="bad">{what}</b> {since}</p>'
        f"<ul>{details}</ul>{advice}</article>\n"
    )
