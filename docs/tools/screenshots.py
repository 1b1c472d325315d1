"""Retake the pictures in docs/images from the simulated demo fleet.

Run these from the repository's root, with Chromium and the `dev` extra installed:

    packsight demo --no-serve --fleet demo-fleet
    python -m docs.tools.screenshots demo-fleet

The script serves a temporary copy of the fleet, so the folder itself is not changed. Look at every picture
afterwards, and check that docs/operators/dashboard.md still describes it.
"""

import argparse
import io
import shutil
import tempfile
from pathlib import Path
from urllib.parse import urlencode

from PIL import Image
from playwright.sync_api import Locator, Page, sync_playwright

from benchmarks.browser import accept_invitation, chromium_path, wait_for_charts
from benchmarks.running import running

IMAGES = Path(__file__).parents[1] / "images"
VIEWPORT = {"width": 1200, "height": 400}
"""The window is low so that a short page has no empty space under it. Pictures are of the whole page."""

LEAKING_VEHICLE = "car-003"
"""The demo gives this vehicle a cell that loses charge."""

UPLOADED_RECORDING = Path("agents", "car-001.csv")
"""A log that the demo leaves in its fleet's folder."""


def save(name: str, png: bytes) -> None:
    """Store a picture with a palette of 256 colours, which keeps it under 200 kB."""
    path = IMAGES / f"{name}.png"
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(256, method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
    print(f"{path.name}: {path.stat().st_size // 1000} kB")


def save_page(page: Page, name: str, *, down_to: Locator | None = None) -> None:
    """Store a picture of the whole page, or of the page down to the end of one element."""
    clip = None
    if down_to:
        bottom_px = down_to.evaluate("element => element.getBoundingClientRect().bottom + window.scrollY")
        clip = {"x": 0, "y": 0, "width": VIEWPORT["width"], "height": bottom_px + 8}
    save(name, page.screenshot(full_page=True, clip=clip, animations="disabled"))


def visit(page: Page, url: str, heading: str, **query: str) -> None:
    """Open a page, and wait for one of its headings."""
    page.goto(f"{url}?{urlencode(query)}")
    page.get_by_role("heading", name=heading, exact=True).wait_for()


def photograph_fleet(page: Page) -> None:
    wait_for_charts(page, 4)
    save_page(page, "fleet", down_to=page.locator("#charts"))
    # The grid is painted only while it is in the window.
    page.set_viewport_size(VIEWPORT | {"height": 2400})
    page.locator("#vehicles a").first.hover()
    page.mouse.move(0, 0)
    save("fleet-table", page.locator("section", has=page.locator("#vehicles")).screenshot())
    page.set_viewport_size(VIEWPORT)


def photograph_vehicle(page: Page, site_url: str) -> None:
    for name, heading, chart_count in (
        ("vehicle", "Needs action", 2),
        ("pack", "Cells", 2),
        ("signals", "Signals", 1),
    ):
        visit(page, f"{site_url}/{name}", heading, id=LEAKING_VEHICLE)
        wait_for_charts(page, chart_count)
        save_page(page, name)


def photograph_alerts(page: Page, site_url: str) -> None:
    visit(page, f"{site_url}/alerts", "Alerts")
    save_page(page, "alerts", down_to=page.locator("tbody tr").nth(5))
    leak_row = page.get_by_role("row").filter(has_text=LEAKING_VEHICLE)
    page.goto(leak_row.get_by_role("link", name="Cell losing charge").evaluate("link => link.href"))
    wait_for_charts(page, 1)
    save_page(page, "alert")


def photograph_administration(page: Page, site_url: str, fleet: Path) -> None:
    visit(page, f"{site_url}/models", "Versions")
    save_page(page, "models")

    visit(page, f"{site_url}/data", "Data")
    with page.expect_file_chooser() as chooser:
        page.locator("#drop").click()
    chooser.value.set_files(fleet / UPLOADED_RECORDING)
    page.get_by_role("heading", name="Columns").wait_for()
    save_page(page, "import-preview", down_to=page.locator("tbody tr").nth(5))

    visit(page, f"{site_url}/settings", "Vehicles", id=LEAKING_VEHICLE)
    save_page(page, "settings", down_to=page.locator("tbody tr").nth(4))


def main() -> None:
    parser = argparse.ArgumentParser(description="Retake the manual's pictures of the dashboard.")
    parser.add_argument("fleet", type=Path, help="the folder that `packsight demo` made")
    demo_fleet = parser.parse_args().fleet
    with tempfile.TemporaryDirectory() as folder:
        fleet = shutil.copytree(demo_fleet, Path(folder, "fleet"))
        with running(fleet, "run", "api", log="warning") as service, sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=chromium_path())
            page = browser.new_page(viewport=VIEWPORT, color_scheme="light")
            accept_invitation(page, service.link)
            photograph_fleet(page)
            photograph_vehicle(page, service.url)
            photograph_alerts(page, service.url)
            photograph_administration(page, service.url, fleet)


if __name__ == "__main__":
    main()
