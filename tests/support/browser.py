"""Headless Chromium, with a record of each request and of each error in its console."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.needs import program

_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@contextmanager
def chromium(**options):
    with sync_playwright() as playwright:
        path = program("chromium", "chromium-browser", "google-chrome")
        browser = playwright.chromium.launch(executable_path=path, args=_QUIET)
        page = browser.new_context(**options).new_page()
        page.requests, page.errors = [], []
        page.on("request", lambda request: page.requests.append(request.url))
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        yield page
        browser.close()


def outside_requests(page, origin):
    return [url for url in page.requests if not url.startswith((f"{origin}/", "data:"))]
