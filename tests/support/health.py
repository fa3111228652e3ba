"""An archive with a replica, and everything that speaks of its health."""

import os
import re
import time
from html import unescape
from pathlib import Path

import ocflstore
from ocflstore import audit, sync, wsgi_application
from ocflstore.model.display import plain

from . import advice
from .files import make_folder
from .jobs import fill

IDS = ("a:1", "b:2", "c:3", "d:4")
DAY = 86400


class Estate:
    """The root `main` and its replica `copy`. At first they are equal, checked and good."""

    def __init__(self, main, copy, scratch, ids=IDS, *, state=None, is_audited=True, **options):
        self.main, self.copy, self.scratch = main, copy, scratch
        self.store, self.replica = main.create(jobs=1, **options), copy.create(jobs=1, **options)
        self.state = state
        self.options = ["--root", main.location, "--replica", copy.location]
        self.options += ["--state", state] if state else []
        if state:
            audit(self.store, state=state)  # Only an audit makes that file.
        sync(fill(self.store, ids), self.replica, state=state)
        if is_audited:
            self.audit()

    def audit(self):
        for store in (self.store, self.replica):
            audit(store, state=self.state)

    def status(self, *arguments, **options):
        options = {"replicas": [self.copy.location], "state": self.state} | options
        return ocflstore.status(self.store, *arguments, **options)

    def codes(self):
        """Too few copies goes with most others, and is left out."""
        return [x.code for x in self.status().concerns if x.code != "too-few-copies"]

    def concern(self, code):
        (found,) = (each for each in self.status().concerns if each.code == code)
        return found

    def clear(self, code):
        """Run that concern's commands alone, which must clear it."""
        commands = self.concern(code).advice
        assert commands
        for command in commands:
            ran = advice.paste(command)
        assert code not in [each.code for each in self.status().concerns], ran.text

    def assert_ends_well(self):
        found = advice.follow(self.status)
        assert found.verdict == "good", found.concerns

    def file(self, object_id, name="v1/content/file1"):
        return f"{self.store.path(object_id)}/{name}"

    def lose(self, place, *object_ids):
        for object_id in object_ids:
            place.delete(self.store.path(object_id))

    def agreed(self):
        """The status, once the command, the report, the metrics and the web view are held to it.

        The audit that writes the pages is given nothing to check.
        """
        report, metrics = self.scratch / "report.html", self.scratch / "metrics.prom"
        replicas = [self.copy.location]
        pages = {"report": report, "metrics": metrics, "replicas": replicas}
        audit(self.store, [], state=self.state, **pages)
        return self.agreed_with(report, metrics)

    def agreed_with(self, report, metrics):
        found = self.status()
        web = wsgi_application(self.store, replicas=[self.copy.location], state=self.state)
        web = web.test_client()
        ran = advice.invoke("--json", "status", "--check", *self.options)
        assert ran.code == (found.verdict != "good")
        for record in (ran.records[0], web.get("/api/status").json):
            assert record | {"refreshed": None} == plain(found._replace(refreshed=None))
        for page in (report.read_text(), web.get("/").text):
            _check_page(page, found)
        _check_metrics(metrics.read_text(), found)
        return found


def _check_page(page, found):
    colour, headline = re.search(r'<p class="verdict (\w+)">(\w+)', page).groups()
    assert headline.lower() == found.verdict
    assert colour == {"good": "good", "due": "wait", "attention": "bad"}[found.verdict]
    assert re.search(r'class="figures">\s*<div><b>([\d,]+)</b>', page)[1] == f"{found.objects:,}"
    articles = re.findall(r'<article[^>]* data-code="([\w-]+)">(.*?)</article>', page, re.S)
    assert [code for code, _ in articles] == [concern.code for concern in found.concerns]
    for (code, text), concern in zip(articles, found.concerns, strict=True):
        assert concern.message in unescape(text) and concern.ids[0] in unescape(text)
        commands = [unescape(each) for each in re.findall("<pre>(.*?)</pre>", text, re.S)]
        assert commands == ([] if code == "too-few-copies" else list(concern.advice))


def _check_metrics(text, found):
    def samples(name, label):
        pattern = rf'^ocflstore_audit_{name}{{.*{label}="([^"]*)"}} (\S+)$'
        return {key: float(value) for key, value in re.findall(pattern, text, re.M) if value != "0"}

    assert samples("verdict", "verdict") == {found.verdict: 1}
    codes = {concern.code for concern in found.concerns}
    counts = {code: sum(x.count for x in found.concerns if x.code == code) for code in codes}
    assert samples("concerns", "code") == counts
    absent = found.unreadable + found.checks.vanished
    assert sum(samples("objects", "root").values()) == found.objects + absent
    assert sum(samples("objects_failing", "root").values()) == found.checks.failing + absent
    assert sum(samples("objects_never_checked", "root").values()) == found.checks.never


def pass_days(monkeypatch, days):
    clock = time.time
    monkeypatch.setattr(time, "time", lambda: clock() + days * DAY)


def configure(text):
    make_folder(Path(os.environ["XDG_CONFIG_HOME"]), {"ocflstore/config.toml": text})
