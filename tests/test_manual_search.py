"""The built manual's search, in Chromium."""

import functools
import http.server
import shutil
import threading
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

SITE = Path(__file__).parents[1] / "site"


@pytest.mark.browser
@pytest.mark.parametrize("word", ["constraint", "constraints"])
def test_a_search_for_constraint_finds_that_page_first(word):
    assert SITE.exists(), "Run `make docs` first."
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=SITE)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with sync_playwright() as driver:
            page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
            page.goto(f"http://127.0.0.1:{server.server_port}/")
            page.locator(".md-search__button").click()
            page.get_by_role("combobox").fill(word)
            first = page.locator("ol a[href*='?h=']").first
            expect(first).to_be_visible(timeout=30_000)
            found = first.get_attribute("href")
        server.shutdown()
    assert "/constraints.html" in found
