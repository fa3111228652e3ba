"""The pages in headless Chromium. `SCREENSHOTS` names a folder for pictures of them."""

import io
import os
import wave
from pathlib import Path
from urllib.parse import urlencode

import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver import Keys
from selenium.webdriver.support.wait import WebDriverWait

from ocflstore import Store, audit, sync
from support.files import MIB, cli, make_folder, noise
from support.packages import AIP_ID, aip, bag, relatives, tar_of
from support.serving import HOSTILE, ask, serving
from support.tools import require

pytestmark = pytest.mark.slow
ID = "ark:12345/letters"
ATTACK = "<script>document.title = 'ran'; localStorage.ran = 1</script>"
SVG = f'<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9">{ATTACK}</svg>'
RIGHTMOST = """const cells = [...document.querySelectorAll('td')];
    return Math.max(document.documentElement.scrollWidth,
        ...cells.map(cell => cell.getBoundingClientRect().right))"""
QUIET = ("gpu", "quic", "background-networking", "component-update", "sync", "dev-shm-usage")


def picture(form):
    Image.linear_gradient("L").resize((64, 64)).save(data := io.BytesIO(), form)
    return data.getvalue()


def sound(seconds):
    with wave.open(data := io.BytesIO(), "wb") as file:
        file.setparams((1, 2, 44100, 0, "NONE", ""))
        file.writeframes(bytes(2 * 44100 * seconds))
    return data.getvalue()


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
        "front.png": picture("PNG"),
        "front.tif": picture("TIFF"),
        "talk.wav": sound(100),
        "note.txt": "Приказ".encode("cp1251"),
        "a.html": ATTACK,
        "a.svg": SVG,
    }
    store.put(make_folder(top / "bag", bag(files)), ID, created="2021-03-01T09:00:00Z")
    store.put(b"1", HOSTILE, name="x" * 200, message=HOSTILE, created="2021-03-02T09:00:00Z")
    package = aip(more=relatives("parent AIP", "urn:uuid:elder"))
    store.put(
        tar_of(top / "aip.tar", package, "aip"),
        AIP_ID,
        created="2021-03-02T09:00:00Z",
        allow_invalid=True,
    )
    store.hold([AIP_ID], reason="A lawsuit")
    sync(store, replica)
    (top / "archive" / store.path("ark:12345/scan-3") / "v1/content/a.tif").write_bytes(b"?")
    audit(replica)
    store.purge("ark:12345/scan-5", reason="private")
    store.put(b"2", "ark:12345/scan-6", name="b.tif", merge=True, created="2021-03-03T09:00:00Z")
    make_folder(top / "archive", {"ar/notes.txt": "?"})
    audit(store, state=top / "audit.db", report=top / "report.html", replicas=[replica])
    roots = "[roots.main]\nurl='../archive'\nreplicas=['offsite']\n"
    roots += "[[roots.main.drops]]\nfolder='../drop'\n[roots.offsite]\nurl='../replica'"
    make_folder(top, {"ocflstore/config.toml": roots, "drop/minutes-1921/a.txt": "1"})
    homes = {"XDG_CACHE_HOME": str(top), "XDG_CONFIG_HOME": str(top)}
    cli("-r", "@main", "formats", env=homes, expect=1)  # It meets the damaged file.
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
        "tiff": f"{site.url}view?id={ID}&path=data/front.tif",
        "audio": f"{site.url}view?id={ID}&path=data/talk.wav",
        "text": f"{site.url}view?id={ID}&path=data/note.txt",
        "damaged": f"{site.url}object?id=ark:12345/scan-3",
        "aip": f"{site.url}object?id={AIP_ID}",
        "members": f"{site.url}members?id={AIP_ID}&path=aip.tar",
        "changes": f"{site.url}changes?id={ID}",
        "events": f"{site.url}events",
        "story": f"{site.url}events?id=ark:12345/scan-5",
        "formats": f"{site.url}formats",
        "report": site.report,
    }
    for width, scheme, ink in ((1100, "light", "28, 36, 48"), (360, "dark", "230, 234, 240")):
        metrics = {"width": width, "height": 1050, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        feature = {"name": "prefers-color-scheme", "value": scheme}
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [feature]})
        for name, url in pages.items():
            browser.get(url)
            assert browser.execute_script(RIGHTMOST) <= width, name
            assert ink in browser.find_element("tag name", "h1").value_of_css_property("color")
            loaded = browser.execute_script("return performance.getEntriesByType('resource')")
            assert all(item["name"].startswith(site.url) for item in loaded)
            assert not browser.find_elements("tag name", "script")
            if name in ("image", "tiff"):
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


def test_a_recording_is_played_and_sought_in(site, browser):
    browser.get(f"{site.url}view?id={ID}&path=data/talk.wav")
    player = browser.find_element("tag name", "audio")
    WebDriverWait(browser, 20).until(lambda _: player.get_property("duration") == 100)
    browser.execute_script("arguments[0].currentTime = 90", player)
    WebDriverWait(browser, 20).until(lambda _: not player.get_property("seeking"))
    assert player.get_property("currentTime") == 90 and player.get_property("error") is None


def test_a_damaged_download_fails_while_the_archive_changes(local, tmp_path, browser):
    store, data, saved = local.create(), noise(6 * MIB), tmp_path / "saved"
    behaviour = {"behavior": "allow", "downloadPath": str(saved)}
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
    with serving(local.location) as server:
        browser.get(server.url)
        store.put(make_folder(tmp_path / "source", {"bad.bin": data, "good.bin": data[1:]}), ID)
        local.write(f"{store.path(ID)}/v1/content/bad.bin", data[:-1] + b"?")
        for name in ("bad.bin", "good.bin"):
            browser.get(f"{server.url}search?q={name}")
            browser.find_element("link text", name).click()
            browser.find_element("link text", "Download").click()
            WebDriverWait(browser, 20).until(lambda _: b"met damage" in ask(server.url, "")[1])
        WebDriverWait(browser, 20).until(lambda _: (saved / "good.bin").exists())
        browser.get(server.url)
        assert "has met damage" in browser.find_element("class name", "reasons").text
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "deny"})
    assert (saved / "good.bin").read_bytes() == data[1:] and not (saved / "bad.bin").exists()
