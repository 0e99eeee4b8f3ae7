#!/usr/bin/env python3
"""Checks the web console in Chromium.

URL is a `larder serve --demo` whose policies are the four examples and an invalid `broken.wasm`.
"""

import argparse
import html
import json
import os
import random
import shutil
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException, TimeoutException
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.remote.webelement import WebElement
from selenium.webdriver.support.ui import Select, WebDriverWait

PATIENCE_SECONDS = 15
TRAFFIC_SECONDS = 30
CHROMIUM_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--window-size=1280,900",
]


class Service:
    """The API, as a program sees it."""

    def __init__(self, url: str, token: str | None) -> None:
        self.url = url.rstrip("/")
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}

    def send(self, method: str, path: str, body: bytes | None = None) -> bytes:
        request = urllib.request.Request(self.url + path, body, self.headers, method=method)
        with urllib.request.urlopen(request, timeout=PATIENCE_SECONDS) as response:
            return response.read()

    def get(self, path: str) -> Any:
        return json.loads(self.send("GET", path))

    def clear(self, cache: str) -> None:
        self.send("POST", "/v1/invalidate", json.dumps([{"cache": cache, "all": True}]).encode())

    def cached_songs(self) -> set[int]:
        return {key["id"] for key in self.get("/v1/caches/song/keys")["keys"]}


class Console:
    """The page, as an operator sees it."""

    def __init__(self, browser: webdriver.Chrome) -> None:
        self.browser = browser

    def find(self, selector: str) -> WebElement:
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def all(self, selector: str) -> list[WebElement]:
        return self.browser.find_elements(By.CSS_SELECTOR, selector)

    def wait(self, what: str, condition: Callable[[], Any]) -> None:
        wait = WebDriverWait(self.browser, PATIENCE_SECONDS, 0.05, [StaleElementReferenceException])
        try:
            wait.until(lambda _: condition())
        except TimeoutException:
            page = self.find("body").text
            raise AssertionError(f"waited in vain for {what}; the page says:\n{page}") from None

    def wait_for_text(self, selector: str, text: str) -> None:
        self.wait(f"{text!r} in {selector}", lambda: text in self.find(selector).text)

    def select(self, cache: str) -> None:
        self.browser.find_element(By.LINK_TEXT, cache).send_keys(Keys.ENTER)
        self.wait(f"{cache} to be selected", lambda: self.find("#cache-name").text == cache)

    def read(self, **key: str) -> tuple[str, str]:
        """Returns the line of facts about the answer, and the value."""
        for name, text in key.items():
            field = self.browser.find_element(By.XPATH, f"//label[text()='{name}']/input")
            field.clear()
            field.send_keys(text)
        self.find("#read").send_keys(Keys.ENTER)
        self.wait("an answer", lambda: self.find("#answer").get_attribute("aria-busy") == "false")
        return self.find("#answer-facts").text, self.find("#answer-value").text

    def expect_read(self, cache_status: str, **key: str) -> str:
        facts, value = self.read(**key)
        assert f"larder; {cache_status}" in facts, f"expected {cache_status}: {facts!r} {value!r}"
        return value

    def invalidate(self, target: str, tag: str = "") -> None:
        Select(self.find("#target")).select_by_value(target)
        if tag:
            self.find("#tag").send_keys(tag)
        self.find("#invalidate").send_keys(Keys.ENTER)

    def take_errors(self) -> list[str]:
        entries = self.browser.get_log("browser")
        return [entry["message"] for entry in entries if entry["level"] == "SEVERE"]

    def take_events(self) -> list[dict[str, Any]]:
        entries = self.browser.get_log("performance")
        return [json.loads(entry["message"])["message"] for entry in entries]

    def expect_errors_only_about(self, cause: str) -> None:
        """Chromium logs each failed request, also one that the page handles."""
        others = [error for error in self.take_errors() if cause not in error]
        assert not others, others


def on_path(program: str) -> str:
    return shutil.which(program) or sys.exit(f"{program} is not on PATH")


@contextmanager
def chromium() -> Iterator[webdriver.Chrome]:
    options = webdriver.ChromeOptions()
    options.binary_location = on_path("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        for flag in [*CHROMIUM_FLAGS, f"--user-data-dir={profile}"]:
            options.add_argument(flag)
        if os.geteuid() == 0:
            options.add_argument("--no-sandbox")
        driver = webdriver.ChromeService(on_path("chromedriver"))
        with webdriver.Chrome(options, driver) as browser:
            browser.set_page_load_timeout(PATIENCE_SECONDS)
            yield browser


def asks_for_the_token(console: Console, token: str) -> None:
    console.wait("the token dialog", console.find("#token").is_displayed)
    assert not console.all("#cache-rows tr")
    console.find("#token").send_keys("not-" + token, Keys.ENTER)
    console.wait_for_text("#token-dialog", "refused")
    console.find("#token").send_keys(token, Keys.ENTER)
    console.wait_for_text("#status", "Ready")
    console.browser.refresh()
    console.wait_for_text("#status", "Ready")
    assert console.browser.execute_script("return localStorage.length") == 0
    console.expect_errors_only_about("status of 401")


def lists_caches_and_policies(console: Console, service: Service) -> None:
    console.wait_for_text("#status", "Ready")
    names = [cache["name"] for cache in service.get("/v1/caches")["caches"]]
    assert "song" in names
    assert [link.text for link in console.all("#cache-rows a")] == names

    policies = service.get("/v1/policies")
    for module, row in zip(policies["modules"], console.all("#policy-rows tr"), strict=True):
        assert f"{module['file']} {module['sha256'][:12]}" in row.text, row.text
    [broken] = policies["errors"]
    console.wait_for_text("#policy-errors", "broken.wasm")
    console.wait_for_text("#policy-errors", broken["error"])


def reads_and_invalidates(console: Console, service: Service) -> None:
    service.clear("song")
    console.select("song")
    # No double holds this number, so it shows any rounding of keys or of values.
    song = str(2**53 + 1)
    value = console.expect_read("fwd=miss; stored", id=song)
    assert f'{{\n  "id": {song},\n' in value, value
    assert console.expect_read("hit") == value

    console.invalidate("entry")
    console.wait_for_text("#invalidated", f"Invalidated song({song})")
    console.expect_read("fwd=miss")

    console.invalidate("all")
    console.find("#confirm-no").click()
    console.expect_read("hit")
    console.invalidate("all")
    console.find("#confirm-yes").click()
    console.wait_for_text("#invalidated", "Invalidated all of song")
    console.expect_read("fwd=miss")


def plots_the_reads(console: Console) -> None:
    for plot, series in [("ratio", 1), ("read", 2), ("load", 2)]:
        lines = f"#{plot}-plot g:has(circle)"
        console.wait(f"points in the {plot} plot", lambda: len(console.all(lines)) == series)


def invalidates_a_tag_softly(console: Console, service: Service) -> None:
    service.clear("price")
    console.select("price")
    console.expect_read("fwd=miss", sku="mug")
    console.find("#soft").click()
    console.invalidate("tag", "brand:4")
    console.wait_for_text("#invalidated", "Invalidated the tag brand:4, softly")
    console.expect_read("fwd=stale")
    console.find("#soft").click()


def tells_null_from_empty(console: Console) -> None:
    console.select("artists")
    console.find("[aria-label='filter is null']").click()
    value = json.loads(console.read()[1])
    assert (value["filter"], value["sort"]) == ("", None), value


def shows_markup_as_text(console: Console, service: Service) -> None:
    markup = '<img src="/planted" onerror="document.title = 1"><b>bold</b>'
    service.send("PUT", "/v1/caches/kv/entry?key=%3Ci%3Ea%26b%3D%23%2B", markup.encode())
    console.select("kv")
    assert console.expect_read("hit", key="<i>a&b=#+") == markup
    console.invalidate("entry")
    console.wait_for_text("#invalidated", "<i>a&b=#+")
    assert not console.all("main img, main b, main i")


def shows_why_a_read_failed(console: Console) -> None:
    console.select("kv")
    facts, detail = console.read(key="never-written")
    assert "404" in facts and "kv" in detail, (facts, detail)
    console.expect_errors_only_about("status of 404")


def recovers_from_an_outage(console: Console) -> None:
    console.browser.set_network_conditions(offline=True, latency=0, throughput=-1)
    console.wait_for_text("#outage", "cannot be reached")
    console.browser.delete_network_conditions()
    console.wait_for_text("#status", "Ready")
    assert not console.find("#outage").is_displayed()
    console.expect_errors_only_about("ERR_INTERNET_DISCONNECTED")


def keeps_to_its_origin(console: Console, service: Service) -> None:
    sent = [e["params"] for e in console.take_events() if e["method"] == "Network.requestWillBeSent"]
    # The browser's own start page is in the log too.
    urls = {one["request"]["url"] for one in sent if one["documentURL"].startswith(service.url)}
    assert f"{service.url}/v1/caches" in urls, urls
    foreign = [url for url in urls if not url.startswith((service.url + "/", "data:"))]
    assert not foreign, foreign


@contextmanager
def serving(page: str) -> Iterator[int]:
    """Serves one page on a loopback port, which it yields."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.send_response(200)
            self.send_header("Content-Type", "text/html; charset=utf-8")
            self.end_headers()
            self.wfile.write(page.encode())

        def log_message(self, *_: Any) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


def foreign_page(url: str) -> str:
    """Tries to invalidate song 1 by fetch and song 2 by a form, and to load song 3 as an image."""
    # A plain-text form sends NAME=VALUE, which is valid JSON if the `=` falls inside a string.
    name, value = '[{"cache": "song", "entry": {"id": 2}}, {"tag": "a', 'b"}]'
    return f"""<!doctype html>
        <form method="post" enctype="text/plain" action="{url}/v1/invalidate">
          <input name="{html.escape(name)}" value="{html.escape(value)}">
        </form>
        <script>
          const body = JSON.stringify([{{cache: "song", entry: {{id: 1}}}}]);
          const posted = fetch("{url}/v1/invalidate", {{method: "POST", mode: "no-cors", body}});
          const image = new Image();
          image.src = "{url}/v1/caches/song/entry?id=3";
          Promise.allSettled([posted, image.decode()]).then(() => document.forms[0].submit());
        </script>"""


def other_pages_cannot_drive_the_service(console: Console, service: Service) -> None:
    service.clear("song")
    for song in (1, 2):
        service.get(f"/v1/caches/song/entry?id={song}")
    loads = service.get("/v1/caches/song")["counters"]["loads"]
    events: list[dict[str, Any]] = []

    def answered() -> int:
        """Requests that the browser held back would prove nothing about the service."""
        events.extend(console.take_events())
        sent, heard = set(), set()
        for event in events:
            params = event["params"]
            if event["method"] == "Network.responseReceivedExtraInfo":
                heard.add(params["requestId"])
            elif event["method"] == "Network.requestWillBeSent":
                if params["request"]["url"].startswith(service.url + "/v1/"):
                    sent.add(params["requestId"])
        return len(sent & heard)

    with serving(foreign_page(service.url)) as port:
        # To a browser, one of these is the same site on another port, and one is another site.
        for host in ("127.0.0.1", "localhost"):
            console.browser.get("about:blank")
            console.take_events()
            events.clear()
            console.browser.get(f"http://{host}:{port}/")
            console.wait("the service to answer three requests", lambda: answered() >= 3)
            songs = service.cached_songs()
            assert songs == {1, 2}, f"a page on {host} changed the cached songs from 1, 2 to {songs}"
            after = service.get("/v1/caches/song")["counters"]["loads"]
            assert after == loads, f"a page on {host} caused a load"


def send_traffic(service: Service, seed: int, deadline: float) -> None:
    """At most 50 reads a second, of keys with a long tail."""
    paths = {
        "song/entry?id={}": 20,
        "price/entry?sku=sku-{}": 5,
        "product-card/entry?id=item-{}": 5,
        "artist-pages/entry?artist={}&page=0&locale=en": 3,
        "follow/entry?artist=3&account={}": 2,
        "reaction/entry?song=7&account={}": 2,
        "app-settings/entry": 1,
        "users/entry?id=1": 1,
    }
    dice = random.Random(seed)
    while time.monotonic() < deadline:
        [path] = dice.choices(list(paths), list(paths.values()))
        service.send("GET", "/v1/caches/" + path.format(int(dice.paretovariate(0.45)) % 10**6))
        time.sleep(0.02)


def take_screenshot(console: Console, service: Service, file: str) -> None:
    viewport = {"width": 1280, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    console.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", viewport)
    console.browser.execute_cdp_cmd("Emulation.setScrollbarsHidden", {"hidden": True})
    console.browser.refresh()
    console.wait_for_text("#status", "Ready")
    console.select("song")
    deadline = time.monotonic() + TRAFFIC_SECONDS + 2
    with ThreadPoolExecutor(8) as pool:
        senders = [pool.submit(send_traffic, service, seed, deadline) for seed in range(8)]
        time.sleep(TRAFFIC_SECONDS - 1)
        console.read(id="7")
        console.browser.execute_script("document.activeElement.blur()")
        assert console.browser.save_screenshot(file), f"cannot write {file}"
        for sender in senders:
            sender.result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", metavar="URL")
    parser.add_argument("--token", help="the bearer token, if the service needs one")
    parser.add_argument("--screenshot", metavar="FILE", help="also save a PNG, after some traffic")
    arguments = parser.parse_args()
    # Selenium is to download nothing, and loopback needs no proxy.
    os.environ.update(SE_OFFLINE="true", no_proxy="*")
    service = Service(arguments.url, arguments.token)

    with chromium() as browser:
        console = Console(browser)
        browser.get(service.url + "/")
        if arguments.token:
            asks_for_the_token(console, arguments.token)
        lists_caches_and_policies(console, service)
        reads_and_invalidates(console, service)
        plots_the_reads(console)
        invalidates_a_tag_softly(console, service)
        tells_null_from_empty(console)
        shows_markup_as_text(console, service)
        errors = console.take_errors()
        assert not errors, errors
        shows_why_a_read_failed(console)
        recovers_from_an_outage(console)
        keeps_to_its_origin(console, service)
        if arguments.screenshot:
            take_screenshot(console, service, arguments.screenshot)
        other_pages_cannot_drive_the_service(console, service)
    print("the console passed")


if __name__ == "__main__":
    main()
