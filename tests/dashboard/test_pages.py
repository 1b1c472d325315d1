"""The journeys of a fleet manager, in a real browser.

A link changes the URL at once, but the old page stays on the screen until the server has answered, and the
next click could land on it. So every step waits for something that only its result shows.
"""

import re
import shutil
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from playwright.sync_api import expect

from benchmarks.browser import accept_invitation, wait_for_charts
from benchmarks.running import eventually
from packsight import open_fleet
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.analysis.fleet_pipeline import analyse_fleet
from packsight_compute.auth import tokens
from packsight_compute.jobs import ledger
from packsight_compute.jobs.runner import run_job
from packsight_compute.operations.simulation import simulate_into
from packsight_compute.ota import enrolment
from packsight_compute.registry import versions
from packsight_compute.runtime.cluster import dask_client
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.simulator.plans import plan_fleet, with_fault

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=alert(1)> & #/?"
"""Text that would break the page or its URLs if it were not escaped."""

SIMULATED_DAYS = 120


@pytest.fixture(scope="module")
def plans():
    """Plan car-001, car-003 and car-005, of which car-003 has a cell that leaks charge."""
    first, second, third = plan_fleet(5, 7)[::2]
    return [first, with_fault(second, "leak", SIMULATED_DAYS), third]


@pytest.fixture(scope="module")
def leaking_car(plans):
    return plans[1]


@pytest.fixture(scope="module")
def analysed_fleet(tmp_path_factory, plans):
    folder = tmp_path_factory.mktemp("analysed") / "fleet"
    with Store(folder, create=True) as store, dask_client() as client:
        simulate_into(store, client, plans, np.datetime64("2026-08-22"), SIMULATED_DAYS)
        analyse_fleet(store, client)
    return folder


@pytest.fixture
def served_fleet(page, serve, analysed_fleet, tmp_path):
    """Serve a copy of the analysed fleet, wait until its Fleet page is complete, and return its folder."""
    folder = shutil.copytree(analysed_fleet, tmp_path / "fleet")
    serve(folder)
    expect(vehicle_links(page)).to_have_count(3)
    wait_for_charts(page, 2)
    return folder


def heading(page, text):
    return page.get_by_role("heading", name=text, exact=True)


def table_cell(page, text):
    return page.get_by_role("cell", name=text, exact=True)


def button(scope, label):
    return scope.get_by_role("button", name=label, exact=True)


def vehicle_links(page):
    return page.locator("#vehicles a")


def is_new_page(response):
    return "page.children" in (response.request.post_data or "")


@contextmanager
def redrawing(page):
    """Wait, after the block, until the server has sent the page anew and the browser has taken it in."""
    with page.expect_response(is_new_page):
        yield
    expect(page.locator("main")).not_to_have_attribute("data-dash-is-loading", "true")


def follow(page, link_text, *, to_heading):
    """Click a link, and wait for a heading that the page before it does not have."""
    expect(heading(page, to_heading)).to_have_count(0)
    page.get_by_role("link", name=link_text, exact=True).first.click()
    expect(heading(page, to_heading)).to_be_visible()


def submit(page, label, within=None):
    """Press a button whose action succeeds, and wait for the redraw that follows.

    The notification comes before that redraw, and a poll may show the result before it too. A click or a
    typed value in between could be lost.
    """
    with redrawing(page):
        button(within or page, label).click()


def drag_over_right_half(page, plot_area):
    box = plot_area.bounding_box()
    y = box["y"] + 30
    page.mouse.move(box["x"] + box["width"] / 2, y)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] - 5, y, steps=4)
    page.mouse.up()


def test_the_worst_vehicle_leads_to_its_bad_cell_and_its_alert(page, served_fleet, leaking_car):
    bad_cell = leaking_car.fault.cell
    expect(page.get_by_text("3 of 3 simulated")).to_be_visible()
    page.get_by_label("Search").fill(leaking_car.id)
    expect(vehicle_links(page)).to_have_text([leaking_car.id])

    page.locator("section", has_text="Needs action").get_by_role("link").first.click()
    expect(heading(page, leaking_car.id)).to_be_visible()
    with open_fleet(served_fleet) as fleet:
        capacity_ah = fleet.health().filter(id=leaking_car.id)["capacity_ah"].item()
    expect(page.get_by_text(f"{capacity_ah:.1f} Ah", exact=True)).to_be_visible()

    follow(page, "Signals", to_heading="Signals")
    expect(page.locator("#signals .legendtext, #signals .legend2text").first).to_be_visible()
    current_tabs = page.locator("main .chip.current")
    expect(current_tabs).to_have_text(["Signals", "Last week"])
    drag_over_right_half(page, page.locator("#signals .nsewdrag").first)
    expect(page).to_have_url(re.compile("start=.*end="))
    expect(current_tabs).to_have_text(["Signals"])

    follow(page, "Pack", to_heading="Cells")
    expect(page.locator(".cells .current")).to_have_text(f"{bad_cell}*")
    wait_for_charts(page, 2)
    with redrawing(page):
        # Plotly's own layers lie over the plot area, so Playwright would wait for them to go.
        page.locator("#cell-weeks .nsewdrag").click(force=True)
    expect(page).to_have_url(re.compile("cell="))
    clicked_cell = re.search(r"cell=(\d+)", page.url)[1]
    expect(heading(page, f"Cell {clicked_cell}")).to_be_visible()
    follow(page, "1", to_heading="Cell 1")

    follow(page, "Alerts", to_heading="Alerts")
    alert_title = f"Cell losing charge: cell {bad_cell}"
    follow(page, alert_title, to_heading=alert_title)
    page.get_by_label("A note").fill(MARKUP)
    button(page, "Acknowledge").press("Enter")
    expect(table_cell(page, MARKUP)).to_be_visible()
    with Store(served_fleet) as store:
        (alert,) = (alert for alert in list_alerts(store) if alert.state == "acknowledged")
    assert alert.cell == bad_cell
    assert alert.log[-1].note == MARKUP
    assert alert.log[-1].by == "admin"


def test_an_enrolled_vehicle_gets_a_group_and_a_rollout_that_is_rolled_back(page, served_fleet, leaking_car):
    follow(page, "Settings", to_heading="Settings")
    follow(page, leaking_car.id, to_heading=f"Change {leaking_car.id}")
    page.get_by_label("Group", exact=True).fill("North")
    submit(page, "Make an enrolment code")
    expect(table_cell(page, "North")).to_be_visible()
    code = page.get_by_text("packsight-edge enrol").inner_text().split()[-1]
    with Store(served_fleet) as store:
        enrolment.enrol(store, tokens.find_caller(store, code, [tokens.TokenKind.ENROLMENT]), PackSpec())

    follow(page, "Models", to_heading="Models and rollouts")
    submit(page, "Roll out what is in use")
    expect(table_cell(page, "running")).to_be_visible()
    submit(page, "Roll back")
    expect(table_cell(page, "rolled back")).to_be_visible()

    follow(page, "Fleet", to_heading="Fleet")
    expect(vehicle_links(page)).to_have_count(3)
    page.get_by_placeholder("All groups").click()
    page.get_by_role("option", name="North").click()
    expect(vehicle_links(page)).to_have_text([leaking_car.id])


def test_a_limit_out_of_order_is_refused_and_a_valid_one_is_kept(page, served_fleet):
    follow(page, "Settings", to_heading="Settings")
    follow(page, "Pack types", to_heading="Alert limits")
    hot_limit = page.get_by_label("Hot, °C", exact=True)

    hot_limit.fill("90")
    button(page, "Save").click()
    expect(page.get_by_text("The limits are out of order")).to_be_visible()

    hot_limit.fill("50")
    button(page, "Save").click()
    expect(page.get_by_text("Its vehicles are being analysed again")).to_be_visible()
    page.reload()
    expect(hot_limit).to_have_value("50")


def test_the_tables_search_and_sort_are_in_its_url(page, served_fleet):
    id_header = page.locator("[role=columnheader][col-id=id]")
    page.get_by_label("Search").fill("car-00")
    expect(page).to_have_url(re.compile(r"search=car-00$"))
    id_header.click()
    expect(page).to_have_url(re.compile(r"sort=id$"))
    id_header.click()
    expect(page).to_have_url(re.compile(r"search=car-00&sort=-id$"))

    page.reload()
    expect(vehicle_links(page)).to_have_text(["car-005", "car-003", "car-001"])
    page.goto(page.url.replace("car-00", "car-003"))
    expect(vehicle_links(page)).to_have_text(["car-003"])
    expect(page.get_by_label("Search")).to_have_value("car-003")

    with open_fleet(served_fleet) as fleet:
        soh_with_interval = fleet.health().filter(id="car-003").select("soh", "soh_low", "soh_high").row(0)
    soh_text = page.locator("#vehicles [role=gridcell][col-id=soh]").inner_text()
    shown_percent = [float(number) for number in re.findall(r"[\d.]+", soh_text)]
    assert shown_percent == pytest.approx([100 * fraction for fraction in soh_with_interval], abs=0.06)

    page.get_by_role("link", name="Fleet", exact=True).click()
    expect(vehicle_links(page)).to_have_count(3)


def test_leaving_the_fleet_page_before_its_table_has_loaded_raises_no_error(page, served_fleet):
    # The grid's script is never answered, so the page is still waiting for its table when it is left.
    page.route(re.compile("dash_ag_grid/async-community"), lambda route: None)
    page.clock.install()
    page.reload(wait_until="commit")
    expect(page.get_by_label("Search")).to_be_visible()
    follow(page, "Data", to_heading="Data")

    # Dash AG Grid looks for a missing grid every second, and throws after two minutes. The `page` fixture
    # would report that error.
    page.clock.set_system_time(datetime.now(UTC) + timedelta(minutes=3))
    page.clock.run_for(2000)
    follow(page, "Alerts", to_heading="Alerts")


def test_a_model_is_undone_previewed_promoted_and_retrained(page, served_fleet):
    follow(page, "Models", to_heading="Models and rollouts")
    with Store(served_fleet) as store, dask_client() as client:

        def run_queued_job(kind):
            """Stand in for the worker, and wait until the page's polling shows that the job has ended."""
            (job,) = eventually(lambda: ledger.list_jobs(store, limit=1, kind=kind), 30)
            run_job(store, Settings(scheduler=client.scheduler.address), job.id)
            job_row = page.get_by_role("row").filter(has=table_cell(page, kind))
            expect(table_cell(job_row, "done")).to_be_visible()

        submit(page, "Undo")
        expect(table_cell(page, "undone")).to_be_visible()
        assert versions.list_versions(store)[0].state == "undone"

        submit(page, "Preview")
        run_queued_job("preview")
        expect(page.get_by_text("It moves SoH by")).to_be_visible()

        submit(page, "Promote")
        expect(table_cell(page, "in use")).to_be_visible()
        assert versions.list_versions(store)[0].state == "promoted"
        assert ledger.list_jobs(store, limit=1, kind="analyze")

        submit(page, "Retrain now")
        run_queued_job("retrain")
        expect(page.get_by_text("too few of its vehicles take long charges")).to_be_visible()


def test_a_user_is_added_invited_and_removed(page, serve, browser, tmp_path):
    site_url = serve(tmp_path / "fleet")
    page.goto(f"{site_url}/settings?view=Users")
    expect(heading(page, "Users")).to_be_visible()
    page.get_by_label("Name", exact=True).fill("night shift")
    submit(page, "Add, or change the role")
    user_row = page.get_by_role("row", name=re.compile("^night shift viewer"))
    expect(user_row).to_be_visible()

    submit(page, "Invite", within=user_row)
    expect(table_cell(page, "Invited night shift")).to_be_visible()
    invitation_link = page.get_by_text("works once").inner_text().split()[-1]
    with browser.new_context() as second_browser:
        invited_page = second_browser.new_page()
        accept_invitation(invited_page, invitation_link)
        expect(invited_page.get_by_text("night shift, viewer")).to_be_visible()

        submit(page, "Remove", within=user_row)
        expect(table_cell(page, "Removed the user night shift")).to_be_visible()
        invited_page.reload()
        expect(invited_page).to_have_url(re.compile("/sign-in"))


def test_an_empty_fleet_leads_to_an_upload_which_lands_on_the_vehicles_health(
    page, serve, data_dir, tmp_path
):
    serve(tmp_path / "fleet", command=["up"])
    expect(page.get_by_text("No vehicles yet")).to_be_visible()
    follow(page, "Import a file", to_heading="Data")
    with page.expect_file_chooser() as chooser:
        page.locator("#drop").click()
    chooser.value.set_files(data_dir / "field" / "scut_fleet/vehicle#8.xlsx")
    expect(page.get_by_text("The file: ").first).to_contain_text("“Year”")

    page.get_by_label("Year", exact=True).fill("2021")
    page.get_by_label("Vehicle", exact=True).fill(MARKUP)
    page.get_by_label("Rated capacity, Ah").fill("645")
    button(page, "Check again").click()
    expect(page.get_by_text(f"Vehicles: {MARKUP}")).to_be_visible()

    button(page, "Import").click()
    expect(heading(page, MARKUP)).to_be_visible(timeout=240_000)
    with open_fleet(tmp_path / "fleet") as fleet:
        soh = fleet.health()["soh"].item()
    expect(page.get_by_text(f"{soh:.1%}", exact=True)).to_be_visible()
    wait_for_charts(page, 1)

    page.goto(page.get_by_role("link", name="Health report").evaluate("link => link.href"))
    expect(page.get_by_role("heading", name=f"Battery health report: {MARKUP}")).to_be_visible()
