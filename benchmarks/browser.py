"""Drive the dashboard in Chromium, for the browser tests, the benchmark and the manual's pictures."""

import shutil

from playwright.sync_api import Page

_PASSWORD = "a long enough password"


def chromium_path() -> str | None:
    """Return the path of the system's Chromium, or None if it is not installed."""
    return shutil.which("chromium") or shutil.which("chromium-browser")


def accept_invitation(page: Page, link: str) -> None:
    """Set a password through an invitation link, which signs the page in, and wait for the Fleet page."""
    page.goto(link)
    page.get_by_label("Choose a password").fill(_PASSWORD)
    page.get_by_role("button", name="Set the password").click()
    page.get_by_role("heading", name="Fleet", exact=True).wait_for()


def wait_for_charts(page: Page, count: int) -> None:
    """Wait until Plotly has drawn at least `count` charts on the page."""
    page.locator(".js-plotly-plot:has(.xtick)").nth(count - 1).wait_for()
