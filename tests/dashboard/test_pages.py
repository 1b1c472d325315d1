import shutil

import httpx
from playwright.sync_api import expect

from packsight import open_fleet


def test_from_the_fleet_to_its_worst_vehicle(page, serve, simulated, tmp_path):
    with open_fleet(simulated / "fleet") as fleet:
        worst = fleet.health().sort("soh").row(0, named=True)
    page.goto(serve(shutil.copytree(simulated / "fleet", tmp_path / "fleet")))
    expect(page.get_by_text("4 of 4 simulated")).to_be_visible()
    page.locator(".ag-row[row-index='0'] a").click()
    expect(page.get_by_role("heading", name=worst["id"])).to_be_visible()
    expect(page.get_by_text(f"{worst['capacity_ah']:.1f} Ah", exact=True)).to_be_visible()
    expect(page.locator("#soc .legendtext")).to_contain_text(["Packsight"])


def test_an_empty_fleet_says_how_to_begin_and_an_id_stays_text(page, serve, fleet, tmp_path):
    url = serve(tmp_path / "fleet")
    page.goto(url)
    expect(page.get_by_text("No vehicles yet")).to_be_visible()
    assert httpx.get(f"{url}/healthz", trust_env=False).json() == {"status": "ok"}

    name = "<img src=x onerror=alert(1)> & #/?"
    (tmp_path / "a.csv").write_text("time,current_a,voltage_v\n1717164005,1,350")
    fleet.import_files(tmp_path / "a.csv", vehicle=name)
    page.reload()
    page.get_by_role("link", name=name).click()
    expect(page.get_by_role("heading", name=name)).to_be_visible()
    expect(page.get_by_text("Not analysed yet")).to_be_visible()
    page.goto(f"{url}/vehicle?id=nobody")
    expect(page.get_by_text("no vehicle 'nobody'")).to_be_visible()
