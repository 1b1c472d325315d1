"""A real server and a real browser, on loopback."""

import re
import shutil
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from benchmarks.running import running

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser(lacking):
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        lacking("Chromium is not installed: apt-get install chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    """Fails the test on a console error, or on a request that would leave the machine."""
    page, faults = browser.new_page(), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.route(
        re.compile(r"^(?!http://127\.0\.0\.1:)"),
        lambda route: (faults.append(route.request.url), route.abort()),
    )
    yield page
    page.close()
    assert not faults, "\n".join(faults)


@pytest.fixture
def serve(page):
    """Start the API on a fleet, and sign the page in."""
    with ExitStack() as stack:

        def start(folder, *command):
            service = stack.enter_context(running(folder, *(command or ["run", "api"]), log="warning"))
            page.goto(service.link)
            page.get_by_label("Choose a password").fill("a long enough password")
            page.get_by_role("button").click()
            return service.url

        yield start
