"""The audit's report: one HTML page that needs no other file and runs no script."""

import html
import shlex
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from ...model.display import count, escaped, size
from ...model.findings import Finding
from .examine import REWRITTEN, VANISHED, WENT_BACK
from .history import Row
from .overview import DAY, Overview

_FINDINGS_SHOWN = 5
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
code { font-size: .9em } ul { margin: .4rem 0; padding-left: 1.2rem; color: var(--soft) }
"""


def _text(value: str) -> str:
    return html.escape(escaped(value))


def _time(timestamp: float) -> str:
    return f"{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%d %H:%M} UTC"


def render(overview: Overview, failures: Iterable[Row]) -> Iterator[str]:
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
    if overview.failing or overview.root_faults:
        yield "<h2>What needs attention</h2>\n"
    for row in failures:
        since = f"First found {_time(row.failing_since or overview.ended)}."
        yield _failure(row.id or row.path, since, row.findings, *_advice(row))
    if overview.root_faults:
        advice = "Move away what does not belong. If a write was interrupted, run"
        what = "There are faults outside the objects."
        yield _failure("The storage root", "", overview.root_faults, what, advice, "recover")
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
    else:
        tone, verdict = "good", f"No damage found in {total}"
    yield f'<p class="verdict {tone}">{verdict}</p>\n<div class="figures">'
    days = (overview.ended - (overview.oldest_check or overview.ended)) // DAY
    for figure, meaning in (
        (f"{overview.objects:,}", "objects in the archive"),
        (f"{overview.checked_now:,}", f"checked in this run, {size(overview.bytes_now)}"),
        (f"{overview.never_checked:,}", "never checked"),
        (count(int(days), "day"), "since the oldest check"),
    ):
        yield f"<div><b>{figure}</b>{meaning}</div>"
    yield "</div>\n"


def _chart(overview: Overview) -> Iterator[str]:
    bars = {**overview.by_age, "Never": overview.never_checked}
    spoken = "; ".join(f"{label}: {number}" for label, number in bars.items())
    yield f'<svg viewBox="0 0 560 {28 * len(bars)}" role="img" aria-label="{spoken}">\n'
    for index, (label, number) in enumerate(bars.items()):
        top = 28 * index
        width = max(2, round(290 * number / max(bars.values()))) if number else 0
        share = f" ({number / overview.objects:.0%})" if number else ""
        tone = ' class="wait"' if label == "Never" else ""
        yield (
            f'<text x="0" y="{top + 18}">{label}</text>'
            f'<rect x="135" y="{top + 4}" width="{width}" height="20"{tone}/>'
            f'<text x="{width + 141}" y="{top + 18}">{number:,}{share}</text>\n'
        )
    yield "</svg>\n"


def _advice(row: Row) -> tuple[str, str, str]:
    """What has happened, what to do, and the command for it."""
    codes = {finding.code for finding in row.findings}
    name = shlex.quote(row.id or "")
    repair = f"repair --from REPLICA {'-- ' if name.startswith('-') else ''}{name}"
    if VANISHED in codes:
        advice = "If it was purged on purpose, tell the audit with --forget. Otherwise run"
        return "The object is gone.", advice, repair
    if WENT_BACK in codes:
        return "The object has lost its latest versions.", "Restore them with", repair
    if REWRITTEN in codes:
        advice = "Compare it with a replica. If the change was intended, run"
        return "The object's history has been replaced.", advice, f"audit --forget={name}"
    if not any(code[1:].isdigit() for code in codes):
        advice = "Have the storage looked at, or the files restored from an archive tier, and run"
        return "The object could not be read.", advice, "audit"
    if row.is_astray:
        advice = "Move it away if it is a stray copy. Otherwise run"
        return "The object is unrecognisable or out of place.", advice, "repair --from REPLICA"
    return "The object is damaged.", "Restore it from a replica with", repair


def _failure(
    name: str, since: str, findings: tuple[Finding, ...], what: str, advice: str, command: str
) -> str:
    lines = [
        f"{finding.code}: {'' if finding.path in (None, '.') else f'{finding.path}: '}"
        + (finding.message if len(finding.message) < 200 else "it does not match its digest")
        for finding in findings[:_FINDINGS_SHOWN]
    ]
    lines += ["and more"] if findings[_FINDINGS_SHOWN:] else []
    return (
        f'<article><h3>{_text(name)}</h3><p><b class="bad">{what}</b> {since}</p>'
        f"<p>{advice} <code>ocflstore {_text(command)}</code></p>"
        f"<ul>{''.join(f'<li>{_text(line)}</li>' for line in lines)}</ul></article>\n"
    )
