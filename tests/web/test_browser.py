"""The pages in headless Chromium. `SCREENSHOTS` names a folder for pictures of them."""

import os
import struct
import zlib
from pathlib import Path
from urllib.parse import urlencode

import pytest
from selenium import webdriver
from selenium.webdriver import Keys
from selenium.webdriver.support.wait import WebDriverWait

from ocflstore import Store, audit, sync
from support.files import make_folder, noise
from support.packages import bag
from support.serving import HOSTILE, serving
from support.tools import require

pytestmark = pytest.mark.slow
ID = "ark:12345/letters"
ATTACK = "<script>document.title = 'ran'; localStorage.ran = 1</script>"
SVG = f'<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9">{ATTACK}</svg>'
QUIET = ("gpu", "quic", "background-networking", "component-update", "sync", "dev-shm-usage")


def picture(side=64):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    rows = b"".join(b"\0" + bytes(range(row, row + side)) for row in range(side))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    top = tmp_path_factory.mktemp("site")
    store, replica = Store.create(top / "archive"), Store.create(top / "replica")
    for n in range(14):
        when = f"{2020 + n // 12}-{n % 12 + 1:02}-09T10:00:00Z"
        store.put(
            noise(9000 * (n * 7 % 11 + 2), n), f"ark:12345/scan-{n}", name="a.tif", created=when
        )
    files = {
        "letters/1901.txt": "Dear reader,\n",
        "front.png": picture(),
        "a.html": ATTACK,
        "a.svg": SVG,
    }
    store.put(make_folder(top / "bag", bag(files)), ID, created="2021-03-01T09:00:00Z")
    store.put(b"1", HOSTILE, name="x" * 200, message=HOSTILE, created="2021-03-02T09:00:00Z")
    sync(store, replica)
    (top / "archive" / store.path("ark:12345/scan-3") / "v1/content/a.tif").write_bytes(b"?")
    audit(replica)
    store.purge("ark:12345/scan-5", reason="private")
    store.put(b"2", "ark:12345/scan-6", name="b.tif", merge=True, created="2021-03-03T09:00:00Z")
    make_folder(top / "archive", {"ar/notes.txt": "?"})
    audit(store, state=top / "audit.db", report=top / "report.html", replicas=[replica])
    roots = "[roots.main]\nurl='../archive'\nreplicas=['offsite']\n"
    roots += "[roots.offsite]\nurl='../replica'"
    make_folder(top, {"ocflstore/config.toml": roots})
    homes = {"XDG_CACHE_HOME": str(top), "XDG_CONFIG_HOME": str(top)}
    with serving("@main", "--state", top / "audit.db", env=homes) as server:
        server.report = (top / "report.html").as_uri()
        yield server


@pytest.fixture(scope="module")
def browser():
    program, driver = require("chromium"), require("chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in QUIET)]
    flags.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    for flag in flags + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        chrome.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "deny"})
        yield chrome


def test_pages_fit_a_desk_and_a_phone_in_light_and_dark(site, browser):
    pages = {
        "overview": site.url,
        "objects": f"{site.url}objects",
        "search": f"{site.url}search?q=a",
        "object": f"{site.url}object?id={ID}",
        "hostile": f"{site.url}object?{urlencode({'id': HOSTILE})}",
        "image": f"{site.url}view?id={ID}&path=data/front.png",
        "report": site.report,
    }
    for width, scheme, ink in ((1100, "light", "28, 36, 48"), (360, "dark", "230, 234, 240")):
        metrics = {"width": width, "height": 1050, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        feature = {"name": "prefers-color-scheme", "value": scheme}
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [feature]})
        for name, url in pages.items():
            browser.get(url)
            assert browser.execute_script("return document.documentElement.scrollWidth") <= width, (
                name
            )
            assert ink in browser.find_element("tag name", "h1").value_of_css_property("color")
            loaded = browser.execute_script("return performance.getEntriesByType('resource')")
            assert all(item["name"].startswith(site.url) for item in loaded)
            assert not browser.find_elements("tag name", "script")
            if name == "image":
                assert browser.find_element("tag name", "img").get_property("naturalWidth") == 64
            if folder := os.environ.get("SCREENSHOTS"):
                browser.save_screenshot(Path(folder, f"{name}-{scheme}.png"))
    assert browser.get_log("browser") == []


def test_a_file_is_found_by_keyboard(site, browser):
    def tab_to(is_wanted):
        for _ in range(20):
            webdriver.ActionChains(browser).send_keys(Keys.TAB).perform()
            if is_wanted(element := browser.switch_to.active_element):
                return element
        raise AssertionError("it cannot be reached")

    browser.get(site.url)
    tab_to(lambda element: element.tag_name == "input").send_keys("1901", Keys.ENTER)
    WebDriverWait(browser, 20).until(lambda _: "Search" in browser.title)
    tab_to(lambda element: "1901.txt" in element.text).send_keys(Keys.ENTER)
    WebDriverWait(browser, 20).until(lambda _: "1901.txt" in browser.title)
    assert browser.find_element("tag name", "pre").text == "Dear reader,"


@pytest.mark.parametrize("name", ["a.html", "a.svg"])
def test_stored_pages_do_not_run(site, browser, name):
    for route in ("view", "file"):
        browser.get(f"{site.url}{route}?id={ID}&path=data/{name}")
        assert browser.title != "ran"
    browser.get(site.url)
    assert browser.execute_script("return localStorage.length") == 0
