"""A real server and a real browser, on loopback."""

import re
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from benchmarks.browser import accept_invitation, chromium_path
from benchmarks.running import running

expect.set_options(timeout=30_000)

NOT_LOOPBACK = re.compile(r"^(?!http://127\.0\.0\.1:)")


@pytest.fixture(scope="module")
def browser(lacking):
    if chromium_path() is None:
        lacking("Chromium is not installed: apt-get install chromium")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=chromium_path())
        yield chromium
        chromium.close()


@pytest.fixture
def servers():
    """Hold the servers that a test starts, and stop them at its end."""
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def page(browser, servers):
    """Open a page that fails the test on any error in the browser, or any request that leaves the machine.

    It asks for `servers` so that pytest closes the page before it stops them. Some pages poll every two
    seconds, and a poll that meets a stopped server is an error in the browser's console.
    """
    errors = []

    def record_console_error(message):
        if message.type == "error":
            errors.append(message.text)

    def refuse_request(route):
        errors.append(f"A request would have left the machine: {route.request.url}")
        route.abort()

    page = browser.new_page()
    page.on("console", record_console_error)
    page.on("pageerror", lambda error: errors.append(error.stack))
    page.route(NOT_LOOPBACK, refuse_request)
    yield page
    page.close()
    assert not errors, "\n".join(errors)


@pytest.fixture
def serve(page, servers):
    """Return a function that serves a fleet, signs the page in as its admin, and returns the site's URL.

    It starts only the API unless it is given another command, such as `up`.
    """

    def start(folder, command=("run", "api")):
        service = servers.enter_context(running(folder, *command, log="warning"))
        accept_invitation(page, service.link)
        return service.url

    return start
