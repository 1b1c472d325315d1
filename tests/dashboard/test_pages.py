"""The journeys of a fleet manager, in a real browser."""

import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect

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

MARKUP = "<img src=x onerror=alert(1)> & #/?"


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def follow(page, name):
    page.get_by_role("link", name=name, exact=True).first.click()


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    folder, plans = tmp_path_factory.mktemp("faulty") / "fleet", plan_fleet(5, 7)[::2]
    plans[1] = with_fault(plans[1], "leak", 120)
    with Store(folder, create=True) as store, dask_client() as client:
        simulate_into(store, client, plans, np.datetime64("2026-08-22"), 120)
        analyse_fleet(store, client)
    return folder, plans[1]


def test_from_the_worst_vehicle_to_its_bad_cell_and_its_alert(page, serve, faulty, tmp_path):
    folder, plan = shutil.copytree(faulty[0], tmp_path / "fleet"), faulty[1]
    serve(folder)
    expect(page.get_by_text("3 of 3 simulated")).to_be_visible()
    page.get_by_label("Search").fill(plan.id)
    expect(page.locator("#vehicles a")).to_have_text([plan.id])
    page.locator("section", has_text="Needs action").get_by_role("link").first.click()
    expect(page.get_by_role("heading", name=plan.id)).to_be_visible()
    with open_fleet(folder) as fleet:
        capacity_ah = fleet.health().filter(id=plan.id)["capacity_ah"].item()
    expect(page.get_by_text(f"{capacity_ah:.1f} Ah", exact=True)).to_be_visible()

    follow(page, "Signals")
    expect(page.locator("#signals .legendtext, #signals .legend2text").first).to_be_visible()
    box = page.locator("#signals .nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 30)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] - 5, box["y"] + 30, steps=4)
    page.mouse.up()
    expect(page).to_have_url(re.compile("start=.*end="))
    expect(page.locator("main .chip.current")).to_have_text(["Signals"])

    follow(page, "Pack")
    expect(page.locator(".cells .current")).to_have_text(f"{plan.fault.cell}*")
    page.locator("#cell-weeks .nsewdrag").click(force=True)
    expect(page).to_have_url(re.compile("cell="))
    follow(page, "1")
    expect(page.get_by_role("heading", name="Cell 1", exact=True)).to_be_visible()

    follow(page, "Alerts")
    follow(page, f"Cell losing charge: cell {plan.fault.cell}")
    page.get_by_label("A note").fill(MARKUP)
    page.get_by_role("button", name="Acknowledge").press("Enter")
    expect(page.get_by_role("cell", name=MARKUP)).to_be_visible()
    with Store(folder) as store:
        (alert,) = (alert for alert in list_alerts(store) if alert.state == "acknowledged")
    assert (alert.cell, alert.log[-1].note, alert.log[-1].by) == (plan.fault.cell, MARKUP, "admin")


def test_a_rollout_is_started_and_rolled_back_and_settings_are_kept(page, serve, faulty, tmp_path):
    folder, plan = shutil.copytree(faulty[0], tmp_path / "fleet"), faulty[1]
    serve(folder)
    follow(page, "Settings")
    follow(page, plan.id)
    expect(page.get_by_role("heading", name=f"Change {plan.id}")).to_be_visible()
    page.get_by_label("Group", exact=True).fill("North")
    press(page, "Make an enrolment code")
    code = page.get_by_text("packsight-edge enrol").inner_text().split()[-1]
    with Store(folder) as store:
        enrolment.enrol(store, tokens.find_caller(store, code, [tokens.TokenKind.ENROLMENT]), PackSpec())

    follow(page, "Models")
    press(page, "Roll out what is in use")
    expect(page.get_by_role("cell", name="running", exact=True)).to_be_visible()
    press(page, "Roll back")
    expect(page.get_by_role("cell", name="rolled back", exact=True)).to_be_visible()

    follow(page, "Settings")
    follow(page, "Pack types")
    page.get_by_label("Hot, °C", exact=True).fill("90")
    press(page, "Save")
    expect(page.get_by_text("The limits are out of order")).to_be_visible()
    page.get_by_label("Hot, °C", exact=True).fill("50")
    press(page, "Save")
    expect(page.get_by_text("Its vehicles are being analysed again")).to_be_visible()
    page.reload()
    expect(page.get_by_label("Hot, °C", exact=True)).to_have_value("50")

    follow(page, "Fleet")
    page.get_by_placeholder("All groups").click()
    page.get_by_role("option", name="North").click()
    expect(page.locator("#vehicles a")).to_have_text([plan.id])


def test_the_tables_search_and_sort_are_in_its_url(page, serve, faulty):
    serve(shutil.copytree(faulty[0], faulty[0].with_name("sorted")))
    names = page.locator("#vehicles a")
    page.get_by_label("Search").fill("car-00")
    expect(page).to_have_url(re.compile(r"search=car-00$"))
    page.locator("[role=columnheader][col-id=id]").click()
    expect(page).to_have_url(re.compile(r"sort=id$"))
    page.locator("[role=columnheader][col-id=id]").click()
    expect(page).to_have_url(re.compile(r"search=car-00&sort=-id$"))
    page.reload()
    expect(names).to_have_text(["car-005", "car-003", "car-001"])
    page.goto(page.url.replace("car-00", "car-003"))
    expect(names).to_have_text(["car-003"])
    expect(page.get_by_label("Search")).to_have_value("car-003")
    with open_fleet(faulty[0]) as fleet:
        soh, low, high = fleet.health().filter(id="car-003").select("soh", "soh_low", "soh_high").row(0)
    cell = page.locator("#vehicles [role=gridcell][col-id=soh]").inner_text()
    assert list(map(float, re.findall(r"[\d.]+", cell))) == pytest.approx(
        [100 * soh, 100 * low, 100 * high], abs=0.06
    )
    follow(page, "Fleet")
    expect(names).to_have_count(3)


def test_a_model_is_undone_previewed_promoted_and_retrained(page, serve, faulty, tmp_path):
    folder = shutil.copytree(faulty[0], tmp_path / "fleet")
    serve(folder)
    follow(page, "Models")
    with Store(folder) as store, dask_client() as client:

        def work(kind):
            (job,) = eventually(lambda: ledger.list_jobs(store, limit=1, kind=kind), 30)
            run_job(store, Settings(scheduler=client.scheduler.address), job.id)

        press(page, "Undo")
        expect(page.get_by_role("cell", name="undone")).to_be_visible()
        assert versions.list_versions(store)[0].state == "undone"
        press(page, "Preview")
        work("preview")
        expect(page.get_by_text("It moves SoH by")).to_be_visible()
        press(page, "Promote")
        expect(page.get_by_role("cell", name="in use")).to_be_visible()
        assert versions.list_versions(store)[0].state == "promoted"
        assert ledger.list_jobs(store, limit=1, kind="analyze")
        press(page, "Retrain now")
        work("retrain")
        expect(page.get_by_text("too few of its vehicles take long charges")).to_be_visible()


def test_a_user_is_added_invited_and_removed(page, serve, browser, tmp_path):
    url = serve(tmp_path / "fleet")
    page.goto(f"{url}/settings?view=Users")
    page.get_by_label("Name", exact=True).fill("night shift")
    press(page, "Add, or change the role")
    own = page.get_by_role("row", name=re.compile("^night shift viewer"))
    own.get_by_role("button", name="Invite").click()
    with browser.new_context() as theirs:
        (other := theirs.new_page()).goto(page.get_by_text("works once").inner_text().split()[-1])
        other.get_by_label("Choose a password").fill("another long password")
        other.get_by_role("button").click()
        expect(other.get_by_text("night shift, viewer")).to_be_visible()
        own.get_by_role("button", name="Remove").click()
        expect(page.get_by_role("cell", name="Removed the user night shift")).to_be_visible()
        other.reload()
        expect(other).to_have_url(re.compile("/sign-in"))


def test_an_empty_fleet_leads_to_an_upload_which_lands_on_the_vehicles_health(
    page, serve, data_dir, tmp_path
):
    serve(tmp_path / "fleet", "up")
    expect(page.get_by_text("No vehicles yet")).to_be_visible()
    follow(page, "Import a file")
    with page.expect_file_chooser() as chooser:
        page.locator("#drop").click()
    chooser.value.set_files(data_dir / "field" / "scut_fleet/vehicle#8.xlsx")
    expect(page.get_by_text("The file: ").first).to_contain_text("“Year”")
    page.get_by_label("Year", exact=True).fill("2021")
    page.get_by_label("Vehicle", exact=True).fill(MARKUP)
    page.get_by_label("Rated capacity, Ah").fill("645")
    press(page, "Check again")
    expect(page.get_by_text(f"Vehicles: {MARKUP}")).to_be_visible()
    press(page, "Import")
    expect(page.get_by_role("heading", name=MARKUP)).to_be_visible(timeout=240_000)
    with open_fleet(tmp_path / "fleet") as fleet:
        soh = fleet.health()["soh"].item()
    expect(page.get_by_text(f"{soh:.1%}", exact=True)).to_be_visible()
    page.goto(page.get_by_role("link", name="Health report").evaluate("link => link.href"))
    expect(page.get_by_role("heading", name=f"Battery health report: {MARKUP}")).to_be_visible()
